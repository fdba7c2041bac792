//! One pass over one workload: attaches to it, updates it, or releases it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use culvert_ebpf::flag;

use super::adopt::orphan_key;
use super::apply::{Attached, Depth, Target, tunnels};
use super::observe::Observed;
use super::plan::state::Assessment;
use super::tracked::Tracked;
use super::{Controller, Entry, report};
use crate::decide::Rules;
use crate::host::boot;
use crate::host::cgroup::{self, Cgroup};
use crate::model::Workload;
use crate::model::status::State;

/// How soon a sandbox that could not be attached is tried again.
const RETRY: Duration = Duration::from_secs(1);

impl Controller {
    pub(super) fn reconcile(&mut self, key: &str, depth: Depth) {
        // The workload is out of the table during its pass, so the table holds only the others.
        let Some(mut tracked) = self.tracked.remove(key) else { return };
        tracked.next_pass = None;
        tracked.next_resync.take_if(|_| depth == Depth::Resync);
        if tracked.cgroup().is_some_and(|cgroup| !cgroup.exists()) {
            self.release(&mut tracked);
        }
        if self.pass(&mut tracked, depth) {
            self.tracked.insert(key.to_owned(), tracked);
        }
    }

    /// Returns false if the workload is to be forgotten.
    fn pass(&mut self, tracked: &mut Tracked, depth: Depth) -> bool {
        let key = tracked.workload.key.clone();
        if tracked.inherited.is_some() && !self.synced {
            let reason = "an earlier agent's rules apply until the policies are known";
            let status = report::describe(&tracked.workload, tracked.rules.as_deref());
            self.reporter
                .replace(&key, Entry::new(status, Assessment::new(State::Pending, reason), None));
            return true;
        }
        let path = tracked.workload.identity.cgroup.as_deref();
        let found = || Cgroup::at(cgroup::path_of(&self.cgroup_root, path?)).ok();
        let cgroup = tracked.cgroup().cloned().or_else(found);
        if let Some(cgroup) = cgroup.as_ref().filter(|_| !tracked.workload.is_pod()) {
            // A path can be used again, so a grant follows the cgroup that is there now.
            let (identity, instance) =
                (&mut tracked.workload.identity, boot::instance(cgroup.id()));
            if identity.instance != instance {
                identity.instance = instance;
                tracked.rules = self.selection.rules_for(identity);
            }
        }
        let has_ended = match tracked.workload.is_pod() {
            true => tracked.gone && !tracked.has_process(cgroup.as_ref()),
            false => cgroup.is_none() || tracked.rules.is_none() || self.is_a_pods(&key),
        };
        let Some(rules) = tracked.rules.clone().filter(|_| !has_ended) else {
            self.release(tracked);
            self.reporter.remove(&key);
            return !has_ended && !tracked.gone;
        };

        let mut status = report::describe(&tracked.workload, Some(&rules));
        let assessment = match self.enforce(tracked, cgroup, &rules, depth) {
            Ok((attached, workload)) => {
                attached.assess(&self.cx, workload, self.timing.proxy_timeout, &mut status)
            }
            Err(unattached) => unattached,
        };
        let assessment = tracked.limit_pending(assessment, Instant::now());
        let sandbox = tracked.attached.as_ref().map(|attached| Arc::clone(&attached.sandbox));
        self.reporter.publish(&key, Entry::new(status, assessment, sandbox));
        true
    }

    /// Whether a cgroup that a policy names belongs to a selected pod, which is then the sandbox.
    fn is_a_pods(&self, path: &str) -> bool {
        let mut pods =
            self.tracked.values().filter(|one| one.workload.is_pod() && one.attached.is_some());
        pods.any(|pod| pod.workload.identity.cgroup.as_deref() == Some(path))
    }

    /// The name of the selected sandbox whose cgroup contains this workload's.
    fn enclosing(&self, inner: &Tracked) -> Option<&str> {
        let path = inner.workload.identity.cgroup.as_deref()?;
        let mut above = path.match_indices('/').map(|(at, _)| &path[..at]);
        let outer = above.find_map(|outer| {
            self.tracked.get(outer).filter(|one| one.rules.is_some() && one.attached.is_some())
        });
        let contains = |pod: &&Tracked| {
            let rest =
                pod.workload.identity.cgroup.as_deref().and_then(|own| path.strip_prefix(own));
            pod.workload.is_pod()
                && pod.rules.is_some()
                && rest.is_some_and(|rest| rest.starts_with('/'))
        };
        let pod = || (!inner.workload.is_pod()).then(|| self.tracked.values().find(contains))?;
        outer.or_else(pod).map(|outer| outer.workload.identity.name.as_str())
    }

    /// Observes, plans and applies. An error says why the workload has no programs of its own.
    fn enforce<'a>(
        &mut self,
        tracked: &'a mut Tracked,
        cgroup: Option<Cgroup>,
        rules: &Arc<Rules>,
        mut depth: Depth,
    ) -> Result<(&'a Attached, &'a Workload), Assessment> {
        let began = Instant::now();
        let cgroup = cgroup.ok_or_else(|| Assessment::new(State::Pending, "it has no cgroup"))?;
        // Two sets of programs on nested cgroups would undo each other's redirections.
        if let Some(outer) = self.enclosing(tracked) {
            let reason = format!(
                "it lies within the sandbox {outer}, whose rules apply in place of its own"
            );
            self.release(tracked);
            tracked.pass_by(began + self.timing.resync_interval);
            return Err(Assessment::new(State::Degraded, reason));
        }
        let is_new = tracked.attached.is_none();
        let mut attached = match tracked.attached.take() {
            Some(attached) => attached,
            None => {
                depth = Depth::Observe;
                self.begin(tracked, cgroup, rules)
                    .inspect_err(|_| tracked.pass_by(began + RETRY))?
            }
        };
        if depth > Depth::Rules && !is_new {
            attached.observe(&tracked.workload, depth);
        }
        // The record is saved before any link is made, so that the next agent knows whose links it finds.
        if !tracked.saved {
            let saved = self.cx.store.save(attached.sandbox.id, &tracked.workload);
            tracked.saved = saved
                .inspect_err(|error| tracing::warn!(%error, "cannot write the state folder"))
                .is_ok();
        }
        attached.apply(&mut self.cx, &tracked.workload, rules, depth);
        if is_new && tracked.inherited.take().is_none() && attached.has_hooks() {
            self.cx.node.metrics.enforce_seconds.observe(began.elapsed().as_secs_f64());
        }
        tracked.schedule(&attached, began);
        tracked.next_resync.get_or_insert(self.timing.next_resync(self.epoch, began));
        Ok((tracked.attached.insert(attached), &tracked.workload))
    }

    /// Starts to follow a cgroup, and makes the first observation.
    fn begin(
        &mut self,
        tracked: &mut Tracked,
        cgroup: Cgroup,
        rules: &Arc<Rules>,
    ) -> Result<Attached, Assessment> {
        // A policy's pattern may have found a pod's cgroup first. The pod takes its programs over.
        for (other, _) in self.tracked.extract_if(.., |_, one| one.cgroup() == Some(&cgroup)) {
            self.watches.remove(&other);
            self.reporter.remove(&other);
        }
        // The cgroup is watched before it is observed, so that no process can arrive in between.
        let workload = &tracked.workload;
        self.watches.add(&workload.key, &cgroup, workload.is_pod());
        let in_kernel = self.cx.node.maps.config(cgroup.id()).ok().flatten();
        let rewrites = in_kernel.is_some_and(|config| config.has(flag::REWRITES_PACKETS));
        let observed = Observed::read(&cgroup, workload, rewrites, &Observed::default());
        if observed.holds_agent || cgroup.path() == self.cgroup_root {
            self.release(tracked);
            let reason = "it holds the agent itself, so it is not enforced";
            return Err(Assessment::new(State::Degraded, reason));
        }
        let sandbox = self.cx.register(cgroup.id(), &workload.identity, rules);
        let sandbox = sandbox
            .map_err(|error| Assessment::failure(format!("it is not enforced: {error:#}")))?;
        self.reporter.remove(&orphan_key(cgroup.id()));
        (tracked.saved, tracked.changed) = (false, Instant::now());
        Ok(Attached::new(Target::Cgroup(cgroup), sandbox, observed))
    }

    /// Detaches a workload's programs, and leaves nothing of it behind.
    fn release(&mut self, tracked: &mut Tracked) {
        self.watches.remove(&tracked.workload.key);
        let Some(id) = tracked.cgroup().map(Cgroup::id) else { return };
        (tracked.inherited, tracked.next_resync) = (None, None);
        // The listeners are closed only after the hooks that redirect to them are detached.
        let attached = tracked.attached.take();
        tunnels::release(&mut self.cx, id, attached.as_ref().and_then(|one| one.serving.as_ref()));
        self.cx.release(id);
        tracing::info!(sandbox = tracked.workload.to_string(), "released");
    }
}
