//! The third step of a pass: brings the kernel and the listeners in line with a sandbox's plan.

mod budgets;
mod config;
mod context;
mod dns;
mod gateway;
pub(crate) mod guard;
mod hellos;
mod proxy;
mod shared_proxy;
mod slots;
mod target;
pub(crate) mod tunnels;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, Result};
use bytemuck::Zeroable;
use culvert_ebpf::{Config, Counter, Listeners, flag};

pub(crate) use context::Context;
use dns::Dns;
use guard::Guard;
use proxy::Proxy;
pub(crate) use target::Target;
use tunnels::Tunnels;

use super::observe::Observed;
use super::plan::state::{self, Applied, Assessment};
use super::plan::{GatewayPlan, GuardPlan, Inputs, Plan, ProxyInputs};
use crate::decide::{Exemption, Rules, Uids};
use crate::host::cgroup::Cgroup;
use crate::kernel::Ruleset;
use crate::model::status::{Status, TunnelStatus};
use crate::model::{CgroupId, Workload};
use crate::policy::Mode;
use crate::serve::Serving;
use crate::serve::dns::cache;
use crate::serve::handover::SandboxSockets;
use crate::serve::limits::Budgets;
use crate::serve::sandbox::Sandbox;

/// How much a pass checks again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Depth {
    /// Only the policy changed, so the last observation is used.
    Rules,
    /// The sandbox is observed again.
    Observe,
    /// The attached programs are checked too.
    Resync,
}

/// A sandbox that has, or is about to have, this agent's programs.
pub(crate) struct Attached {
    pub target: Target,
    pub sandbox: Arc<Sandbox>,
    pub observed: Observed,
    pub serving: Option<Serving>,
    plan: Plan,
    /// The rules in the kernel. They are not the wanted ones if those could not be written.
    ruleset: Option<Arc<Ruleset>>,
    budgets: Arc<Budgets>,
    proxy: Option<Proxy>,
    proxy_inputs: ProxyInputs,
    guard: Guard,
    dns: Dns,
    tunnels: Tunnels,
    /// Who checks its ClientHellos, if a rule asks for that.
    hellos: Option<TunnelStatus>,
    /// The configuration that this agent wrote last.
    written: Option<Config>,
    /// The mode for which the cgroup's links are complete, and whether they include the guard's.
    hooks: Option<(Mode, bool)>,
    /// How many tunnels the kernel had begun at the last pass.
    tunnels_begun: u64,
    /// What went wrong in the last pass.
    failures: Vec<String>,
}

impl Attached {
    /// Takes over whatever an earlier agent left there. Nothing is attached yet.
    pub(crate) fn new(target: Target, sandbox: Arc<Sandbox>, observed: Observed) -> Self {
        let (serving, plan, ruleset, proxy, guard, tunnels, written, hooks, failures) =
            Default::default();
        Self {
            target,
            sandbox,
            observed,
            serving,
            plan,
            ruleset,
            budgets: Arc::default(),
            proxy,
            proxy_inputs: ProxyInputs::default(),
            guard,
            dns: Dns::default(),
            tunnels,
            written,
            hooks,
            hellos: None,
            tunnels_begun: 0,
            failures,
        }
    }

    pub(crate) fn observe(&mut self, workload: &Workload, depth: Depth) {
        let Target::Cgroup(cgroup) = &self.target else { return };
        // The listeners keep a network namespace alive, so an empty sandbox lets go of it at a resync.
        if depth == Depth::Resync && !self.observed.populated {
            self.observed.netns = None;
        }
        let rewrites = self.plan.flags & flag::REWRITES_PACKETS != 0;
        self.observed = Observed::read(cgroup, workload, rewrites, &self.observed);
    }

    /// Plans and applies. A step that fails leaves the sandbox closed.
    pub(crate) fn apply(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        rules: &Arc<Rules>,
        depth: Depth,
    ) {
        let before = std::mem::take(&mut self.failures);
        self.guard.mark_seen(&self.sandbox.counters);
        if let Err(error) = self.try_apply(cx, workload, rules, depth) {
            self.failures.push(format!("{error:#}"));
        }
        // A cgroup that was removed during the pass is no failure. It is about to be released.
        if !self.failures.is_empty()
            && self.failures != before
            && self.target.cgroup().is_none_or(Cgroup::exists)
        {
            cx.node.metrics.apply_errors.inc();
            tracing::error!(sandbox = workload.to_string(), "{}", self.failures.join("; "));
        }
        self.serving.iter().for_each(|serving| cache::update(&serving.service));
        self.refresh_local_names(depth);
        // Only now, so that no connection is judged before the sandbox's view is published.
        self.serving.iter_mut().for_each(Serving::open);
    }

    /// Has `/etc/hosts` read again. The processes may be new, the tunnel key may be new, or a change to
    /// the file may have had no event. The last two matter only to a sandbox that uses its tunnels.
    fn refresh_local_names(&mut self, depth: Depth) {
        let (view, begun) = (self.sandbox.view(), self.sandbox.counters.get(Counter::TunnelsBegun));
        let is_active = std::mem::replace(&mut self.tunnels_begun, begun) != begun;
        if depth == Depth::Observe || is_active || view.local.lists_outside(&view) {
            view.local.wake();
        }
        if depth > Depth::Rules {
            self.sandbox.dns_cache.wake();
        }
    }

    fn try_apply(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        wanted: &Arc<Rules>,
        depth: Depth,
    ) -> Result<()> {
        let in_kernel = self.target.config(cx, self.sandbox.id)?;
        let gateway = GatewayPlan::new(workload, &self.observed, wanted);
        let wanted = gateway.map_or(wanted, |_| wanted.for_gateway());
        if let Err(error) = self.listen(cx, in_kernel.as_ref(), gateway.is_some()) {
            self.failures.push(format!("cannot listen in its network namespace: {error}"));
        }
        self.read_proxy(cx, workload, wanted, depth);
        self.plan = Plan::new(self.inputs(cx, workload, wanted, in_kernel.as_ref()));
        let rules = self.load_rules(cx, wanted, in_kernel.is_some())?;
        if !Arc::ptr_eq(&rules, wanted) {
            self.read_proxy(cx, workload, &rules, depth);
            self.plan = Plan::new(self.inputs(cx, workload, &rules, in_kernel.as_ref()));
        }
        self.open_budgets(cx, &rules);
        self.hellos = self.choose_hello_check(cx, &rules);
        let is_new_proxy = self.follow_proxy(&rules, depth);
        self.tunnels.adopt(in_kernel.as_ref());
        // Before the backstop stops clearing sockets, as it does in audit mode.
        if self.plan.guard == GuardPlan::Absent {
            self.guard.release(cx, self.sandbox.id)?;
        }

        if let Some(cgroup) = self.target.cgroup().filter(|_| self.hooks.is_none()) {
            cx.datapath.hooks.prepare(cgroup)?;
        }
        // Before the backstop can see these sockets, and take them for the workload's.
        if let Some(proxy) = self.proxy.as_ref().filter(|_| is_new_proxy) {
            proxy.exempt_open_sockets(&cx.node.maps);
        }
        let config = self.configure(cx, workload, &rules)?;
        self.attach_hooks(cx, workload, rules.effective.mode, depth)?;
        // After the backstop, since the guard passes only what the backstop has cleared.
        match &self.target {
            Target::Cgroup(_) => {
                self.guard.apply(cx, &self.plan, &self.observed, &config, depth)?
            }
            Target::Link(link) => self.guard.fence(cx, link, &config, depth)?,
        }
        // After the guard, which must not wait while a namespace is made.
        self.serve_in_gateway(cx, depth).context("cannot give it a gateway")?;
        // After the configuration, through which a later agent finds the tunnel program.
        if let Some(serving) = &self.serving {
            self.dns.apply(cx, &self.plan.dns, serving, depth);
            self.tunnels.apply(cx, &self.plan.tunnels, serving, depth);
        }
        // The configuration now also says that the guard and the tunnel program are attached.
        let config = self.configure(cx, workload, &rules)?;
        // A claim may bring the node's first `tls` rule. A failure is reported if it does.
        if workload.is_warm() && !self.plan.profile.is_fenced() && !cx.node.limits.relay_only {
            cx.datapath.load_hello_check();
        }
        // A fence has its own copy, by which it finds names.
        if self.plan.gateway.is_some() {
            cx.datapath.guards.configure(&config).context("cannot write the guard's map")?;
        }
        Ok(())
    }

    fn inputs<'a>(
        &'a self,
        cx: &Context,
        workload: &'a Workload,
        rules: &'a Rules,
        in_kernel: Option<&'a Config>,
    ) -> Inputs<'a> {
        Inputs {
            workload,
            observed: &self.observed,
            rules,
            proxy: &self.proxy_inputs,
            in_kernel,
            agent_dns_only: cx.node.limits.relay_only,
            sent_raw_frames: self.sandbox.counters.get(Counter::PacketSocketFrames) > 0,
            relay_only: tunnels::obstacle(cx, &self.sandbox),
        }
    }

    /// Keeps the listeners in the network namespace that the sandbox is in now, unless it has a gateway.
    fn listen(
        &mut self,
        cx: &mut Context,
        in_kernel: Option<&Config>,
        has_gateway: bool,
    ) -> Result<()> {
        if let Some(error) = &self.observed.network_error {
            anyhow::bail!("{error}");
        }
        let cookie = self.observed.network.as_ref().map(|network| network.cookie);
        let has_moved = |old: &mut Serving| {
            Some(old.cookie) != cookie || old.service.gateway.is_some() != has_gateway
        };
        if let Some(old) = self.serving.take_if(has_moved) {
            tunnels::withdraw(cx, &old);
            (self.tunnels, self.dns) = Default::default();
        }
        let is_missing = self.serving.is_none() && !has_gateway && self.target.cgroup().is_some();
        if let Some(netns) = self.observed.netns.clone().filter(|_| is_missing) {
            let ports = in_kernel.map_or(Listeners::zeroed(), |config| config.listeners);
            self.serving = Some(Serving::start(&cx.node, &self.sandbox, netns, ports, None)?);
        }
        Ok(())
    }

    /// Writes the wanted rules to the kernel, and returns the rules that are in force.
    fn load_rules(
        &mut self,
        cx: &mut Context,
        wanted: &Arc<Rules>,
        is_configured: bool,
    ) -> Result<Arc<Rules>> {
        let uids = if self.plan.uid_ranges.is_some() { Uids::Known } else { Uids::Unknown };
        match cx.rulesets.get(wanted, uids) {
            Ok(ruleset) => self.ruleset = Some(ruleset),
            Err(error) if self.ruleset.is_some() => {
                self.failures.push(format!("the old rules still apply: {error:#}"));
            }
            Err(error) if is_configured && self.written.is_none() => {
                return Err(error.context("an earlier agent's rules still apply"));
            }
            Err(error) => self.failures.push(format!("nothing gets out: {error:#}")),
        }
        Ok(Arc::clone(self.ruleset.as_ref().map_or(wanted, |set| &set.rules)))
    }

    /// Returns true if the exempt process is a new one, whose open sockets have yet to be exempted.
    fn follow_proxy(&mut self, rules: &Rules, depth: Depth) -> bool {
        let (settings, known) = (&rules.effective.proxy, self.proxy.take());
        let Exemption::Process(process) = self.plan.exemption else { return false };
        let known = known.filter(|known| known.is(process, settings));
        let is_new = known.is_none();
        let proxy = self.proxy.insert(known.unwrap_or_else(|| Proxy::new(process, settings)));
        if is_new || depth > Depth::Rules {
            proxy.observe(self.observed.netns.as_deref());
        }
        is_new
    }

    fn attach_hooks(
        &mut self,
        cx: &Context,
        workload: &Workload,
        mode: Mode,
        depth: Depth,
    ) -> Result<()> {
        let Target::Cgroup(cgroup) = &self.target else { return Ok(()) };
        let wanted = (mode, self.plan.needs_guard());
        if self.hooks == Some(wanted) && depth < Depth::Resync {
            return Ok(());
        }
        let changed = cx.datapath.hooks.attach(cgroup, mode == Mode::Audit, wanted.1)?;
        if self.hooks.replace(wanted) == Some(wanted) && changed > 0 {
            tracing::warn!(sandbox = workload.to_string(), links = changed, "repaired");
            cx.node.metrics.repairs.inc_by(changed);
        }
        Ok(())
    }

    /// Pauses its connections, and returns the sockets for a handover.
    pub(crate) fn pause(
        &mut self,
    ) -> Option<impl Future<Output = (CgroupId, SandboxSockets)> + use<>> {
        let (id, serving) = (self.sandbox.id, self.serving.take()?);
        Some(async move { (id, serving.pause().await) })
    }

    pub(crate) fn has_hooks(&self) -> bool {
        self.hooks.is_some()
    }

    /// Whether a container of the pod can start with no way out.
    pub(crate) fn is_closed(&self, workload: &Workload) -> bool {
        // A pod's network may be set up only after the runtime has asked about the pod itself.
        let has_container = workload.containers.iter().any(|one| one.id.is_some());
        self.hooks.is_some_and(|(mode, _)| mode == Mode::Enforce)
            && self.failures.is_empty()
            && self.plan.profile.outside().is_none()
            && !(has_container && self.plan.needs_guard() && !self.guard.is_enforcing())
    }

    /// Whether it must be observed again soon, because nothing announces the change that it awaits.
    /// `is_young` says that something happened to it within the last few seconds.
    pub(crate) fn is_changing(&self, is_young: bool) -> bool {
        let observed = &self.observed;
        let awaits_process = observed.containers.iter().any(|one| one.first.is_none());
        // A launcher may be about to drop its capabilities.
        let may_change =
            !observed.is_settled() || awaits_process || self.plan.profile.can_rewrite(false);
        is_young && may_change
            || observed.populated && observed.is_starting()
            || self.proxy.as_ref().is_some_and(|proxy| !proxy.is_up())
            || self.proxy_inputs.eavesdropper.is_some()
            || !self.failures.is_empty()
    }

    /// Whether the monitor has counted something that the last pass did not know of.
    pub(crate) fn has_new_leak(&self, since: u64) -> bool {
        self.guard.has_new_leak(&self.sandbox.counters, since)
    }

    /// Fills in the details of the sandbox's status, and chooses its state.
    pub(crate) fn assess(
        &self,
        cx: &Context,
        workload: &Workload,
        proxy_timeout: Duration,
        status: &mut Status,
    ) -> Assessment {
        let applied = Applied {
            failures: self.failures.clone(),
            is_listening: self.serving.is_some(),
            interfaces: self.guard.interfaces.clone(),
            monitor_error: self.guard.monitor_error.clone(),
            proxy_problem: self.proxy.as_ref().and_then(|proxy| proxy.problem(proxy_timeout)),
            leak: Guard::leak(cx, &self.sandbox.counters, self.written.as_ref()),
        };
        let (rules, plan) = (Arc::clone(&self.sandbox.view().rules), &self.plan);
        let inputs = self.inputs(cx, workload, &rules, None);
        let uid_map = self.observed.uid_map.as_ref().filter(|_| !plan.profile.is_fenced());
        status.uid_map = uid_map.map(|map| map.lines());
        status.proxy = self.proxy.as_ref().and_then(Proxy::status);
        status.containers = plan.profile.status();
        status.guard = self.guard.status(cx, &plan.guard);
        status.dns = self.dns.status(&plan.dns);
        status.measurement = Some(state::measurement(inputs, plan, &applied));
        status.tunnels = self.tunnels.status(plan, rules.effective.proxy.confirm);
        status.tls = self.hellos.clone();
        status.shared_proxy = self.proxy_status(&rules);
        let mut assessment = state::assess(inputs, plan, &applied);
        assessment.warnings.extend(status.tunnels.as_ref().and_then(tunnels::unconfirmed));
        assessment
    }
}
