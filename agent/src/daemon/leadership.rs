//! Becoming the leader, by taking the lock or through a handover, and leading until the next one.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::engine::{Config, Engine};
use super::handover::{self, Answer, Successor};
use super::histories::{SaveOnDrop, Saver, Unsaved};
use super::{Agent, control, http, within};
use crate::host::cgroup;
use crate::host::store::{Lock, Rank, Store};
use crate::kernel::{Datapath, Pins};
use crate::serve::handover::HandoverState;

/// How often the agent tries again while the node lacks something that it needs.
const RETRY: Duration = Duration::from_secs(2);
/// How often a standby agent checks whether the leader has exited.
const STANDBY_POLL: Duration = Duration::from_millis(100);
/// Each failed handover pauses every stream, so a successor gives up after this many.
const ATTEMPTS: u32 = 3;

/// What an agent prepares before it becomes the leader.
struct Prepared {
    cgroup_root: PathBuf,
    store: Store,
    rank: Rank,
    datapath: Datapath,
}

struct Leadership {
    prepared: Prepared,
    lock: Lock,
    state: HandoverState,
}

impl Agent {
    /// Leads and stands by in turn. It returns only with an error, because an agent that exited
    /// after a handover would be restarted.
    pub(super) async fn serve(&mut self, is_leader: &watch::Sender<bool>) -> Result<()> {
        let mut leadership = self.become_leader().await?;
        loop {
            is_leader.send_replace(true);
            let (successor, lock, state) = self.lead(leadership).await?;
            let hand_over = move || (successor.hand_over(&state, &lock), lock, state);
            let (sent, lock, state) = tokio::task::spawn_blocking(hand_over).await?;
            leadership = match sent {
                Ok(()) => {
                    self.stop_http().await;
                    tracing::info!(connections = connections(&state), "handed over; standing by");
                    drop((lock, state));
                    self.feed.refuse_waiting();
                    self.resources.overview.entries.write().clear();
                    *self.resources.overview.problem.write() = Some("the agent is resuming".into());
                    is_leader.send_replace(false);
                    self.await_leadership().await?
                }
                Err(error) => {
                    tracing::warn!(%error, "the handover failed; carrying on");
                    self.resources.overview.entries.write().clear();
                    Leadership { prepared: self.prepare()?, lock, state }
                }
            };
        }
    }

    /// Serves until a new agent requests a handover, then pauses all connections and returns their
    /// state. Everything that depends on being the leader starts and ends here.
    async fn lead(&mut self, leadership: Leadership) -> Result<(Successor, Lock, HandoverState)> {
        let Leadership { prepared, lock, state } = leadership;
        let Prepared { cgroup_root, store, rank, datapath } = prepared;
        let overview = Arc::clone(&self.resources.overview);
        *overview.problem.write() =
            Some("the policies and the node's pods are not known yet".into());
        self.serve_http()?;
        self.start_kubernetes_source(&cgroup_root)?;
        let commands = within(&self.admin, || control::listen(store.dir(), control::SOCKET))?;
        let successors = control::listen(store.dir(), handover::SOCKET)?;

        let on_kubernetes = self.options.kubernetes.node_name.is_some();
        let config = Config {
            datapath,
            store: store.clone(),
            cgroup_root,
            credentials_dir: self.options.credentials.credentials_dir.clone(),
            substrate_dirs: self.options.substrate_dirs.clone(),
            timing: self.options.timing,
            limits: self.options.limits,
            transitions: on_kubernetes.then(|| self.transitions.clone()),
            inherited: Some(state),
        };
        let engine = Engine::new(&self.resources, config, std::io::stdout())?;
        let saver = Saver::new(&engine.node, store);
        let _last_save = SaveOnDrop { saver: saver.clone(), _node: Arc::clone(&engine.node) };
        let saving = saver.clone().save_every(self.options.timing.resync_interval);
        let _saving = AbortOnDropHandle::new(self.admin.spawn(saving));
        let server = control::Server {
            overview,
            node: Arc::downgrade(&engine.node),
            saver,
            logger: Arc::clone(&self.logger),
            options: format!("{:?}", self.options).into(),
            updates: self.feed.sender(),
        };
        let _commands = AbortOnDropHandle::new(self.admin.spawn(control::serve(commands, server)));

        self.feed.rewind();
        let successor = Successor::next(&successors, rank);
        let (successor, controller) = engine.run_until(&mut self.feed, successor).await?;
        Ok((successor, lock, controller.pause_for_handover().await))
    }

    /// Becomes the leader, and requests a handover if another agent leads.
    async fn become_leader(&mut self) -> Result<Leadership> {
        if !matches!(Lock::take(&self.options.state.state_dir), Ok(None)) {
            return self.await_leadership().await;
        }
        // Probes are answered by the leader, so only an exit tells a rollout that this agent has
        // failed.
        let cannot_take_over = "cannot take over from the running agent, which carries on";
        let bound = http::bind(self.options.listen);
        let prepared = bound.and_then(|_| self.prepare()).context(cannot_take_over)?;
        self.start_kubernetes_source(&prepared.cgroup_root)?;
        let mut failures = 0;
        loop {
            // A stream stays paused until its sandbox is known, so the sources must have synced
            // first.
            if self.feed.is_synced() {
                let (dir, rank) = (self.options.state.state_dir.clone(), prepared.rank);
                let request = move || (Unsaved::request(&dir), handover::request(&dir, rank));
                let (unsaved, answer) = tokio::task::spawn_blocking(request).await?;
                match answer {
                    Ok(Answer::Granted(lock, state)) => {
                        tracing::info!(connections = connections(&state), "taking over");
                        unsaved.save(&prepared.store, prepared.datapath.pins.cgroups());
                        return Ok(Leadership { prepared, lock, state });
                    }
                    Ok(Answer::Refused(reason)) => {
                        tracing::info!("standing by: {reason}");
                        drop(prepared);
                        return self.await_leadership().await;
                    }
                    Ok(Answer::NoLeader) => {}
                    Err(error) if failures + 1 == ATTEMPTS => {
                        return Err(error.context(cannot_take_over));
                    }
                    Err(error) => {
                        failures += 1;
                        tracing::warn!("the handover failed: {error:#}");
                    }
                }
            }
            if let Some(lock) = Lock::take(&self.options.state.state_dir)? {
                return Ok(Leadership { prepared, lock, state: HandoverState::default() });
            }
            self.feed.stand_by(STANDBY_POLL).await?;
        }
    }

    /// Becomes the leader once the lock is free and the node meets every requirement.
    async fn await_leadership(&mut self) -> Result<Leadership> {
        loop {
            let Some(lock) = Lock::take(&self.options.state.state_dir).transpose() else {
                self.stop_http().await;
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
                    let known = &mut *self.resources.overview.problem.write();
                    if std::mem::replace(known, problem.clone()) != problem {
                        tracing::error!("not ready: {error:#}");
                    }
                }
            }
            self.feed.stand_by(RETRY).await?;
        }
    }

    /// Checks the node and loads the programs. Nothing that another agent made is changed.
    fn prepare(&self) -> Result<Prepared> {
        let options = &self.options;
        let cgroup_root = cgroup::find_root(&options.cgroups.cgroup_root)?;
        let pins = Pins::check(&options.pins.pin_dir)?;
        let store = Store::open(&options.state.state_dir)?;
        let rank = store.rank(options.upgrade.instance.as_deref());
        let datapath = Datapath::with_capacity(pins, options.limits.max_rule_entries)?;
        Ok(Prepared { cgroup_root, store, rank, datapath })
    }
}

fn connections(state: &HandoverState) -> usize {
    state.values().map(|sockets_of_sandbox| sockets_of_sandbox.connections.len()).sum()
}
