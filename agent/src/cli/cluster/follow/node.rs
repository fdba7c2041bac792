//! Follows one node's events, from one agent to the next.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use futures::StreamExt;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::Shared;
use crate::cli::cluster::cursor::Cursor;
use crate::cli::cluster::discovery::{AgentPod, AgentPods};
use crate::cli::cluster::exec::{Line, Unsupported};
use crate::cli::cluster::remote::{pod_of, unreadable};
use crate::cli::cluster::{NodeProblem, Update, history, ocsf};
use crate::cli::events::MISSED;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A quiet node prints nothing, so a command counts as connected once it has run for this long.
const SETTLED: Duration = Duration::from_secs(3);

pub(super) struct Follower {
    pub shared: Arc<Shared>,
    pub name: String,
    pub agents: watch::Receiver<AgentPods>,
    pub cursor: Cursor,
    /// The reader was told that the node does not answer.
    pub is_silent: bool,
}

impl Follower {
    pub(super) async fn run(mut self) {
        let (mut pause, mut last_heard) = (FIRST_PAUSE, Instant::now());
        loop {
            let (agents, mut error) = (self.agents.borrow_and_update().clone(), None);
            let mut has_settled = false;
            for agent in &agents {
                let ended = self.follow(agent, &mut has_settled).await;
                error = error.or(ended.err());
                if has_settled {
                    (pause, last_heard) = (FIRST_PAUSE, Instant::now());
                    break;
                }
            }
            // The short gap of a handover is filled from the agent's history, and is not reported.
            if !self.is_silent && last_heard.elapsed() >= self.shared.remote.timeout {
                self.is_silent = true;
                let error = error.unwrap_or_else(|| self.shared.remote.no_agent());
                self.send(Update::Unanswered(NodeProblem::new(&self.name, &error))).await;
            }
            let _ = timeout(pause, self.agents.changed()).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// A runtime leaves a command running when its client goes away, so the command is told to end
    /// with its input. The first release cannot be told that.
    async fn follow(&mut self, agent: &AgentPod, has_settled: &mut bool) -> Result<()> {
        let plain = self.shared.command.clone();
        let tied = [&plain[..], &["--until-input-ends".into()]].concat();
        match self.stream(agent, &tied, has_settled).await {
            Err(error) if error.is::<Unsupported>() => {
                self.stream(agent, &plain, has_settled).await
            }
            ended => ended,
        }
    }

    async fn stream(
        &mut self,
        agent: &AgentPod,
        command: &[String],
        has_settled: &mut bool,
    ) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let Shared { remote, connecting, .. } = &*shared;
        let permit = connecting.acquire().await?;
        let mut process = remote.within_timeout(remote.start(agent, command, true)).await?;
        drop(permit);
        let (mut lines, mut error) = (process.lines()?, String::new());
        let (mut settled, mut agents) = (pin!(sleep(SETTLED)), self.agents.clone());
        // A connection to a dead node stays open, but its pod is soon marked as not ready.
        let is_lost = |now: &AgentPods| {
            !now.iter().any(|one| one.name == agent.name && (one.ready || !agent.ready))
        };
        self.cursor.rewind();
        loop {
            let line = tokio::select! {
                biased;
                () = &mut settled, if !*has_settled => None,
                line = lines.next() => match line {
                    Some(line) => Some(line?),
                    None => break,
                },
                _ = async { agents.wait_for(is_lost).await.is_ok() } => {
                    return Err(anyhow!("its agent's pod is not ready"));
                }
            };
            match line {
                None => {
                    *has_settled = true;
                    if std::mem::take(&mut self.is_silent) {
                        self.send(Update::Resumed { node: self.name.clone() }).await;
                    }
                }
                Some(Line::Stdout(line)) => self.deliver(line).await?,
                Some(Line::Stderr(line)) => match missed(&line) {
                    Some(count) => {
                        self.send(Update::Missed { node: Some(self.name.clone()), count }).await;
                    }
                    None if error.is_empty() => error = line,
                    None => {}
                },
            }
        }
        process.finish(error.as_bytes()).await.and(Err(anyhow!("its agent has stopped")))
    }

    async fn deliver(&mut self, line: String) -> Result<()> {
        let event = ocsf::read(&line).map_err(unreadable)?;
        let selected = self.shared.selected.as_ref();
        let is_selected = selected.is_none_or(|pods| pods.lock().contains(&pod_of(&event.subject)));
        if self.cursor.advance(&event) && is_selected {
            self.send(history::update(&self.name, event, line)).await;
        }
        Ok(())
    }

    /// If the reader is gone, so is this task a moment later.
    async fn send(&self, update: Update) {
        let _ = self.shared.updates.send(Ok(update)).await;
    }
}

/// Reads the warning that `culvert events` prints when it has fallen behind.
fn missed(line: &str) -> Option<u64> {
    line.strip_prefix("warning: ")?.strip_suffix(MISSED)?.trim().parse().ok()
}
