//! Decides whether a container that `culvert hook` holds may start.

use anyhow::{Result, bail, ensure};
use culvert_ebpf::{Port, flag};

use super::Controller;
use super::tracked::Tracked;
use crate::decide::Rules;
use crate::policy::Mode;
use crate::source::containers::{Admission, Announcement};

impl Controller {
    /// The hook repeats its announcement until the answer is final.
    pub(super) fn admit(&mut self, container: &Announcement) -> Admission {
        if !self.synced {
            return Admission::Wait("the agent does not know its policies yet".into());
        }
        self.try_admit(container).unwrap_or_else(|error| Admission::Refuse(format!("{error:#}")))
    }

    fn try_admit(&mut self, container: &Announcement) -> Result<Admission> {
        let path = container.cgroup(&self.cgroup_root)?;
        // The scanner may not have reported these cgroups yet.
        let mut above = path.match_indices('/').map(|(at, _)| &path[..at]).skip(1);
        let outer = above.find(|outer| self.make_pass(outer));
        if container.shares_cgroup {
            let selected = self.selection.rules_for(&container.workload(&path).identity);
            let sandbox = outer.or_else(|| self.make_pass(&path).then_some(&path));
            return match (selected, sandbox) {
                (Some(_), None) => bail!("a policy selects it, and it has no cgroup of its own"),
                (selected, _) => self.admit_within(sandbox, selected.as_deref()),
            };
        }
        self.scanner.add_container(&path, container)?;
        let is_selected = self.make_pass(&path);
        let rules = self.tracked.get(&path).and_then(|own| own.rules.clone());
        self.admit_within(outer.or(is_selected.then_some(&path)), rules.as_deref())
    }

    /// Makes a pass over the cgroup at `path`, and returns whether a policy selects it.
    fn make_pass(&mut self, path: &str) -> bool {
        let workload = self.scanner.workload(path);
        let is_selected = self.selection.rules_for(&workload.identity).is_some();
        if is_selected || self.tracked.contains_key(path) {
            self.learn(workload);
        }
        is_selected
    }

    /// `sandbox` is the outermost selected cgroup around a container, whose programs apply to it.
    /// `wanted` are the rules that select the container itself.
    fn admit_within(&self, sandbox: Option<&str>, wanted: Option<&Rules>) -> Result<Admission> {
        let Some(key) = sandbox else { return Ok(Admission::Start) };
        let wait = || {
            let reason = self.reporter.reason(key);
            Admission::Wait(reason.unwrap_or_else(|| "it is not enforced yet".into()))
        };
        let Some(Tracked { rules: Some(rules), attached, workload, .. }) = self.tracked.get(key)
        else {
            return Ok(wait());
        };
        let enforced = wanted.map(|own| &own.effective).filter(|own| own.mode == Mode::Enforce);
        let mut policies = enforced.into_iter().flat_map(|own| &own.policies);
        if let Some(lost) = policies.find(|id| !rules.effective.policies.contains(id)) {
            bail!("it lies within the sandbox {workload}, so the policy {lost} would not apply");
        }
        if rules.effective.mode == Mode::Audit {
            return Ok(Admission::Start);
        }
        let Some(attached) = attached.as_ref().filter(|one| one.is_closed(workload)) else {
            return Ok(wait());
        };
        let config = self.cx.node.maps.config(attached.sandbox.id)?;
        let (Some(config), Some(network)) = (config, &attached.observed.network) else {
            return Ok(wait());
        };
        let is_unguarded = config.has(flag::AWAIT_GUARD);
        let needs_guard = is_unguarded || config.has(flag::GUARDED);
        // A runtime that adds the veth later does so after the hook, so waiting would not help.
        ensure!(
            !needs_guard || network.veths().next().is_some(),
            "it needs the guard, and has no veth to the node to attach that to: drop NET_RAW, \
             NET_ADMIN and SYS_ADMIN, or set its network up before it is created"
        );
        // Without its listeners it would be closed, but its first DNS question would fail.
        let is_served = config.listeners.tcp4 != Port::NONE || config.has(flag::FENCED);
        Ok(if is_served && !is_unguarded { Admission::Start } else { wait() })
    }
}
