//! One workload's turn: hold it, update it, or let it go.

use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sys::inotify::AddWatchFlags;

use super::Controller;
use super::assess::assess;
use super::held::{Depth, Held};
use super::housekeeping::stray_key;
use super::survey::{Facts, survey};
use super::tunnels;
use crate::controller::Entry;
use crate::decide::Rules;
use crate::host::cgroup::{self, Cgroup};
use crate::model::status::{State, Status, Transition};
use crate::serve::Serving;

/// How soon a sandbox that could not be held is tried again.
const RETRY: Duration = Duration::from_secs(1);

/// Why a selected workload has no programs of its own.
struct Unheld {
    state: State,
    reason: String,
    /// It ought to have them.
    is_failure: bool,
}

fn unheld(state: State, reason: impl Into<String>) -> Unheld {
    Unheld { state, reason: reason.into(), is_failure: false }
}

impl Controller {
    pub(super) fn reconcile(&mut self, key: &str, depth: Depth) {
        let Some(tracked) = self.tracked.get_mut(key) else { return };
        (tracked.next_look, tracked.next_audit) =
            (None, tracked.next_audit.filter(|_| depth < Depth::Audit));
        if tracked.attached_to().is_some_and(|cgroup| !cgroup.exists()) {
            self.release(key);
        }
        let tracked = &self.tracked[key];
        if tracked.inherited.is_some() && !self.synced {
            let reason = "an earlier agent's rules apply until the policies are known";
            return self.report(key, Some(unheld(State::Pending, reason)));
        }
        let path = tracked.workload.identity.cgroup.as_deref();
        let found = || Cgroup::at(cgroup::path_of(&self.cgroup_root, path?)).ok();
        let cgroup = tracked.attached_to().cloned().or_else(found);
        let ended = match tracked.workload.is_pod() {
            true => tracked.gone && !cgroup.as_ref().is_some_and(Cgroup::is_populated),
            false => cgroup.is_none() || tracked.rules.is_none() || self.is_a_pods(key),
        };
        let Some(rules) = tracked.rules.clone().filter(|_| !ended) else {
            let forget = ended || tracked.gone;
            self.release(key);
            self.overview.entries.write().remove(key);
            if forget {
                self.tracked.remove(key);
            }
            return;
        };
        let outcome = match cgroup {
            Some(cgroup) => self.hold(key, cgroup, &rules, depth),
            None => Err(unheld(State::Pending, "it has no cgroup")),
        };
        self.report(key, outcome.err());
    }

    /// Whether a cgroup that a policy names is a selected pod's, which then stands for it.
    fn is_a_pods(&self, path: &str) -> bool {
        let mut pods =
            self.tracked.values().filter(|one| one.workload.is_pod() && one.held.is_some());
        pods.any(|pod| pod.workload.identity.cgroup.as_deref() == Some(path))
    }

    /// The selected cgroup around this workload's. Two sets of programs would undo each other's work.
    fn enclosing(&self, key: &str) -> Option<&str> {
        let workload = &self.tracked[key].workload;
        let path = workload.identity.cgroup.as_deref()?;
        let mut above = path.match_indices('/').map(|(at, _)| &path[..at]);
        let outer = above.find_map(|outer| {
            self.tracked.get(outer).filter(|one| one.rules.is_some() && one.held.is_some())
        });
        let holds = |pod: &&super::Tracked| {
            let inner =
                pod.workload.identity.cgroup.as_deref().and_then(|own| path.strip_prefix(own));
            pod.workload.is_pod()
                && pod.rules.is_some()
                && inner.is_some_and(|rest| rest.starts_with('/'))
        };
        let pod = || self.tracked.values().find(holds).filter(|_| !workload.is_pod());
        outer.or_else(pod).map(|outer| outer.workload.identity.name.as_str())
    }

    fn hold(
        &mut self,
        key: &str,
        cgroup: Cgroup,
        rules: &Arc<Rules>,
        depth: Depth,
    ) -> Result<(), Unheld> {
        if let Some(outer) = self.enclosing(key) {
            let reason = format!(
                "it lies within the sandbox {outer}, whose rules apply in place of its own"
            );
            self.release(key);
            self.look_again(key, self.timing.audit_interval);
            return Err(unheld(State::Degraded, reason));
        }
        let began = Instant::now();
        let is_new = self.tracked[key].held.is_none();
        if is_new {
            self.begin(key, cgroup, rules).inspect_err(|_| self.look_again(key, RETRY))?;
        }
        let Some(tracked) = self.tracked.get_mut(key) else { return Ok(()) };
        let Some(held) = tracked.held.as_mut() else { return Ok(()) };
        let depth = if is_new { Depth::Survey } else { depth };
        if !is_new && depth > Depth::Rules {
            held.facts = survey(&held.cgroup, &tracked.workload, &held.facts);
        }
        // Before any link, so that the next agent knows whose links it finds.
        if !tracked.saved {
            let saved = self.cx.store.save(held.cgroup.id(), &tracked.workload);
            tracked.saved = saved
                .inspect_err(|error| tracing::warn!(%error, "cannot write the state folder"))
                .is_ok();
        }
        held.enforce(&mut self.cx, &tracked.workload, rules, depth);
        // Only now, so that no connection is judged before the sandbox's facts are published.
        held.serving.iter_mut().for_each(Serving::open);
        if is_new && tracked.inherited.take().is_none() && held.attached.is_some() {
            self.cx.node.metrics.enforce_seconds.observe(began.elapsed().as_secs_f64());
        }
        tracked.schedule(Instant::now());
        tracked.next_audit.get_or_insert(self.timing.next_audit(self.epoch, began));
        if is_new {
            self.next_sweep.get_or_insert(began);
        }
        Ok(())
    }

    fn look_again(&mut self, key: &str, after: Duration) {
        self.tracked
            .entry(key.to_owned())
            .and_modify(|one| one.next_look = Some(Instant::now() + after));
    }

    /// Starts to follow a cgroup.
    fn begin(&mut self, key: &str, cgroup: Cgroup, rules: &Arc<Rules>) -> Result<(), Unheld> {
        // A policy's pattern may have found a pod's cgroup first. The pod takes its programs over.
        let same = |(other, one): &(&String, &super::Tracked)| {
            *other != key && one.attached_to() == Some(&cgroup)
        };
        if let Some(other) = self.tracked.iter().find(same).map(|(other, _)| other.clone()) {
            self.unwatch(&other);
            self.tracked.remove(&other);
            self.overview.entries.write().remove(&other);
        }
        // Watched before it is surveyed, so that no process can arrive in between.
        self.watch(key, &cgroup);
        let workload = &self.tracked[key].workload;
        let facts = survey(&cgroup, workload, &Facts::default());
        if facts.holds_agent || cgroup.path() == self.cgroup_root {
            self.release(key);
            return Err(unheld(
                State::Degraded,
                "it holds the agent itself, so it is not enforced",
            ));
        }
        let failed = |error| Unheld {
            state: State::Degraded,
            reason: format!("it is not enforced: {error:#}"),
            is_failure: true,
        };
        let mut held = Held::new(&mut self.cx, cgroup, workload, rules).map_err(failed)?;
        held.facts = facts;
        self.overview.entries.write().remove(&stray_key(held.cgroup.id()));
        self.released.retain(|(id, _)| *id != held.cgroup.id());
        self.tracked.entry(key.to_owned()).and_modify(|tracked| {
            (tracked.held, tracked.saved, tracked.stirred) = (Some(held), false, Instant::now());
        });
        Ok(())
    }

    fn watch(&mut self, key: &str, cgroup: &Cgroup) {
        self.unwatch(key);
        let Some(tracked) = self.tracked.get_mut(key) else { return };
        let population = (cgroup.path().join("cgroup.events"), AddWatchFlags::IN_MODIFY);
        let containers =
            (cgroup.path().to_owned(), AddWatchFlags::IN_CREATE | AddWatchFlags::IN_DELETE);
        for (path, events) in
            [population].into_iter().chain(tracked.workload.is_pod().then_some(containers))
        {
            match self.watcher.add(&path, events) {
                Ok(watch) => {
                    tracked.watches.push(watch);
                    self.watches.insert(watch, key.to_owned());
                }
                Err(error) if !cgroup.exists() => {
                    tracing::debug!(%error, key, "the cgroup has gone")
                }
                Err(error) => {
                    tracing::warn!(%error, key, "its processes are noticed late: raise fs.inotify.max_user_watches")
                }
            }
        }
    }

    fn unwatch(&mut self, key: &str) {
        let watches = self.tracked.get_mut(key).map(|one| std::mem::take(&mut one.watches));
        for watch in watches.unwrap_or_default() {
            self.watches.remove(&watch);
            self.watcher.remove(watch);
        }
    }

    /// Takes a workload's programs off, and leaves nothing of it behind.
    fn release(&mut self, key: &str) {
        self.unwatch(key);
        let Some(tracked) = self.tracked.get_mut(key) else { return };
        let Some(id) = tracked.attached_to().map(Cgroup::id) else { return };
        (tracked.inherited, tracked.next_audit) = (None, None);
        // The listeners outlast the hooks that send to them.
        let (held, sandbox) = (tracked.held.take(), tracked.workload.to_string());
        tunnels::release(&mut self.cx, id, held.as_ref().and_then(|held| held.serving.as_ref()));
        self.erase(id);
        tracing::info!(sandbox, "released");
    }

    fn report(&mut self, key: &str, unheld: Option<Unheld>) {
        let tracked = &self.tracked[key];
        let (workload, held) = (&tracked.workload, tracked.held.as_ref());
        let effective = tracked.rules.as_ref().map(|rules| &rules.effective);
        let mut status = Status {
            subject: (&workload.identity).into(),
            cgroup: workload.identity.cgroup.clone(),
            policies: effective.map(|merged| merged.policies.clone()).unwrap_or_default(),
            conflicts: effective.map(|merged| merged.conflicts.clone()).unwrap_or_default(),
            ..Status::default()
        };
        let unserved = match (unheld, held) {
            (Some(Unheld { state, reason, is_failure }), _) => {
                (status.state, status.reason) = (state, Some(reason));
                is_failure
            }
            (None, Some(held)) => {
                assess(held, workload, self.timing.proxy_timeout, tracked.is_overdue(), &mut status)
            }
            (None, None) => return,
        };
        let told = |status: &Status| Transition {
            key: key.to_owned(),
            state: status.state,
            reason: status.reason.clone(),
            conflicts: status.conflicts.clone(),
        };
        let transition = told(&status);
        let entry = Entry { status, sandbox: held.map(|held| Arc::clone(&held.sandbox)), unserved };
        let before = self.overview.entries.write().insert(key.to_owned(), entry);
        // Nothing has happened to a sandbox that only waits for a new agent to catch up.
        let is_news = self.synced || tracked.inherited.is_none();
        if is_news && before.is_none_or(|before| told(&before.status) != transition) {
            let (sandbox, reason) = (workload.to_string(), transition.reason.as_deref());
            tracing::info!(sandbox, reason, "{}", transition.state);
            transition.conflicts.iter().for_each(|conflict| tracing::warn!(sandbox, "{conflict}"));
            if let Some(transitions) = &self.transitions {
                let _ = transitions.send(transition);
            }
        }
    }
}
