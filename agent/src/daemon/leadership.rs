//! Getting to be the agent in charge: by taking the lock, or by being handed it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use super::Agent;
use crate::daemon::handover::{self, Answer};
use crate::host::cgroup;
use crate::host::store::{Lock, Rank, Store};
use crate::kernel::{Datapath, Pins};
use crate::serve::handover::HandoverState;

/// How often the agent tries again while the node lacks something that it needs.
const RETRY: Duration = Duration::from_secs(2);
/// How often an agent that stands by looks whether the one in charge has ended.
const STANDBY_POLL: Duration = Duration::from_millis(100);
/// Each failed handover pauses every stream, so a successor gives up after this many.
const ATTEMPTS: u32 = 3;

/// What an agent has ready before it takes charge.
pub struct Prepared {
    pub cgroup_root: PathBuf,
    pub store: Store,
    pub rank: Rank,
    pub datapath: Datapath,
}

pub struct Leadership {
    pub prepared: Prepared,
    pub lock: Lock,
    pub state: HandoverState,
}

impl Agent {
    /// Takes charge at once, whether or not another agent has it.
    pub(super) async fn become_leader(&mut self) -> Result<Leadership> {
        if !matches!(Lock::take(&self.options.state_dir), Ok(None)) {
            return self.await_leadership().await;
        }
        // Probes reach the agent in charge, so only an exit can tell a rollout that this one is unfit.
        let unfit = "cannot take over from the running agent, which carries on";
        let bound = crate::daemon::http::bind(self.options.listen);
        let prepared = bound.and_then(|_| self.prepare()).context(unfit)?;
        self.follow_kubernetes(&prepared.cgroup_root)?;
        let mut failures = 0;
        loop {
            // Streams stand still until their sandboxes are known, so those come first.
            if self.feed.is_synced() {
                let (dir, rank) = (self.options.state_dir.clone(), prepared.rank);
                match tokio::task::spawn_blocking(move || handover::ask(&dir, rank)).await? {
                    Ok(Answer::Granted(lock, state)) => {
                        tracing::info!(connections = super::connections(&state), "taking over");
                        return Ok(Leadership { prepared, lock, state });
                    }
                    Ok(Answer::Refused(reason)) => {
                        tracing::info!("standing by: {reason}");
                        drop(prepared);
                        return self.await_leadership().await;
                    }
                    Ok(Answer::Nobody) => {}
                    Err(error) if failures + 1 == ATTEMPTS => return Err(error.context(unfit)),
                    Err(error) => {
                        failures += 1;
                        tracing::warn!("the handover failed: {error:#}");
                    }
                }
            }
            if let Some(lock) = Lock::take(&self.options.state_dir)? {
                return Ok(Leadership { prepared, lock, state: HandoverState::default() });
            }
            self.feed.stand_by(STANDBY_POLL).await?;
        }
    }

    /// Takes charge once no other agent has it, and the node has what it takes.
    pub(super) async fn await_leadership(&mut self) -> Result<Leadership> {
        loop {
            let Some(lock) = Lock::take(&self.options.state_dir).transpose() else {
                self.leave_port().await;
                self.feed.stand_by(STANDBY_POLL).await?;
                continue;
            };
            self.serve_http()?;
            match lock.and_then(|lock| Ok((self.prepare()?, lock))) {
                Ok((prepared, lock)) => {
                    return Ok(Leadership { prepared, lock, state: HandoverState::default() });
                }
                Err(error) => {
                    let problem = Some(format!("{error:#}"));
                    let known = &mut *self.overview.problem.write();
                    if std::mem::replace(known, problem.clone()) != problem {
                        tracing::error!("not ready: {error:#}");
                    }
                }
            }
            self.feed.stand_by(RETRY).await?;
        }
    }

    /// Checks the node and loads the programs. Nothing that another agent made is changed.
    pub(super) fn prepare(&self) -> Result<Prepared> {
        let options = &self.options;
        let cgroup_root = cgroup::find_root(&options.cgroup_root)?;
        let pins = Pins::check(&options.pin_dir)?;
        let store = Store::open(&options.state_dir)?;
        let rank = store.rank(options.succession.instance.as_deref());
        Ok(Prepared {
            cgroup_root,
            store,
            rank,
            datapath: Datapath::with_capacity(pins, options.limits.max_rule_entries)?,
        })
    }
}
