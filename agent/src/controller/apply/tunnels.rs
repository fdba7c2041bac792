//! Attaches the tunnel program to a sandbox's loopback and its own interface, and detaches it.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context as _, Result};
use culvert_ebpf::{Config, Counter, Port};

use super::{Context, Depth};
use crate::controller::plan::{Plan, TunnelPlan};
use crate::host::netns::Netns;
use crate::kernel::Uplinks;
use crate::model::CgroupId;
use crate::model::status::TunnelStatus;
use crate::serve::sandbox::Sandbox;
use crate::serve::{Service, Serving};

#[derive(Default)]
pub(crate) struct Tunnels {
    /// The cookie of the network namespace at the last pass, and whether the program was wanted there.
    last: Option<(u64, bool)>,
    /// The sandbox's own interface that has the program, with the cookie of its namespace.
    uplink: Option<(u64, u32)>,
    /// This agent has attached its own program there.
    is_uplink_current: bool,
    uplink_failure: Option<String>,
    /// Why it could not be attached there.
    failure: Option<String>,
    /// The tunnel key, and the rule set for which it was drawn.
    key: (u32, u32),
}

/// Why the kernel cannot open a sandbox's tunnels, whatever the sandbox's set-up.
pub(crate) fn obstacle(cx: &Context, sandbox: &Sandbox) -> Option<&'static str> {
    if cx.node.limits.relay_only {
        Some("the agent runs with --relay-only")
    } else if !cx.datapath.loopbacks.is_loaded() {
        Some("the kernel refused the program `tunnel`")
    } else {
        let is_overlong = sandbox.tunnels.overlong.load(Relaxed);
        is_overlong.then_some("its proxy's answers are too long for the kernel")
    }
}

impl Tunnels {
    /// The tunnel key for `config`, which is zero unless the program is attached. A new key invalidates
    /// every host name that the kernel has for the sandbox.
    pub(crate) fn key(&mut self, plan: &TunnelPlan, config: &Config) -> u32 {
        let is_attached = self.last == Some((config.netns, true)) && self.failure.is_none();
        let is_ready = match *plan {
            TunnelPlan::Kernel(None) => is_attached,
            TunnelPlan::Kernel(Some(index)) => {
                is_attached && self.uplink == Some((config.netns, index))
            }
            TunnelPlan::Fence => true,
            _ => false,
        };
        if !is_ready {
            self.key = (0, 0);
        } else if self.key.0 == 0 || self.key.1 != config.ruleset {
            self.key = (rand::random_range(1..=u32::MAX), config.ruleset);
        }
        self.key.0
    }

    /// Notes the interface on which an earlier agent left the program, whose tunnels must go on.
    pub(crate) fn adopt(&mut self, in_kernel: Option<&Config>) {
        if let Some(config) = in_kernel.filter(|config| config.proxy.interface != 0)
            && self.last.is_none()
        {
            self.uplink = Some((config.netns, config.proxy.interface));
        }
    }

    /// The index of the interface on which tunnels may leave, or zero.
    pub(crate) fn interface(&self, netns: u64) -> u32 {
        self.uplink.filter(|(its, _)| *its == netns).map_or(0, |(_, index)| index)
    }

    /// Keeps the program on the interface that the plan names. It stays while a tunnel is open.
    fn apply_uplink(
        &mut self,
        cx: &mut Context,
        plan: &TunnelPlan,
        serving: &Serving,
        depth: Depth,
    ) -> Result<()> {
        let (Service { netns, sandbox, .. }, cookie) = (&*serving.service, serving.cookie);
        let current = Some(self.interface(cookie)).filter(|index| *index != 0);
        let wanted = match *plan {
            TunnelPlan::Kernel(Some(index)) => Some(index),
            _ => current.filter(|_| sandbox.counters.open_tunnels() > 0),
        };
        if let Some(index) = current.filter(|_| wanted != current) {
            (self.uplink, self.is_uplink_current) = (None, false);
            remove_uplink(cx, netns, sandbox.id)
                .with_context(|| format!("cannot detach from its interface {index}"))?;
        }
        if let Some(index) = wanted.filter(|_| !self.is_uplink_current || depth == Depth::Resync) {
            let was_current = std::mem::take(&mut self.is_uplink_current);
            self.uplink = None;
            if cx.datapath.attach_uplink(netns, index)? && was_current {
                note_repair(cx, sandbox, "tunnels");
            }
            (self.uplink, self.is_uplink_current) = (Some((cookie, index)), true);
        }
        Ok(())
    }

    /// Attaches or detaches the program. This agent's or an earlier one's stays while a tunnel is open.
    pub(crate) fn apply(
        &mut self,
        cx: &mut Context,
        plan: &TunnelPlan,
        serving: &Serving,
        depth: Depth,
    ) {
        let Serving { service, cookie, .. } = serving;
        let (netns, sandbox) = (&service.netns, &service.sandbox);
        // A fence has its own programs.
        if service.gateway.is_some() {
            if sandbox.view().is_audited_under_fence() {
                withdraw(cx, serving);
            } else if depth == Depth::Resync && sandbox.counters.open_tunnels() > 0 {
                // The scan finds the tunnels that have gone silent.
                sandbox.tunnels.rescan.notify_one();
            }
            return;
        }
        let uplink = self.apply_uplink(cx, plan, serving, depth);
        self.uplink_failure = uplink.err().map(|error| format!("{error:#}"));
        // The program also holds the SYN-ACKs of the connections that the relay is still opening.
        let is_confirming = self.last == Some((*cookie, true))
            && sandbox.tunnels.has_confirmed.load(Relaxed)
            && sandbox.usage.handshakes.get() > 0;
        let is_wanted = matches!(plan, TunnelPlan::Kernel(_))
            || sandbox.counters.open_tunnels() > 0
            || is_confirming;
        let is_same = self.last.replace((*cookie, is_wanted)) == Some((*cookie, is_wanted));
        let is_done = is_same && (depth < Depth::Resync || !is_wanted && self.failure.is_none());
        if netns.is_the_nodes() || is_done {
            return;
        }
        let changed = cx.datapath.loopbacks.set(netns, *cookie, sandbox.id, is_wanted);
        if is_same && self.failure.is_none() && matches!(changed, Ok(true)) {
            note_repair(cx, sandbox, "loopback");
        }
        self.failure = changed.err().map(|error| format!("{error:#}"));
    }

    pub(crate) fn status(&self, plan: &Plan, wants_confirm: bool) -> Option<TunnelStatus> {
        let reason = match &plan.tunnels {
            TunnelPlan::Unused => return None,
            TunnelPlan::Kernel(_) => self.failure.clone().or(self.uplink_failure.clone()),
            TunnelPlan::Fence => None,
            TunnelPlan::Relay(reason) => Some(reason.clone()),
        };
        let by_kernel = self.key.0 != 0;
        let by = if by_kernel { "kernel" } else { "relay" }.into();
        let confirm = wants_confirm.then_some(by_kernel || plan.gateway.is_some());
        Some(TunnelStatus { by, reason, confirm })
    }
}

pub(super) fn note_repair(cx: &Context, sandbox: &Sandbox, what: &str) {
    tracing::warn!(sandbox = sandbox.view().subject.to_string(), "repaired its {what}");
    cx.node.metrics.repairs.inc();
}

/// The warning for a sandbox whose policy asks for `proxy.confirm`, and which cannot have it.
pub(crate) fn unconfirmed(status: &TunnelStatus) -> Option<String> {
    let reason = status.reason.as_ref().filter(|_| status.confirm == Some(false))?;
    Some(format!("proxy.confirm has no effect, since it needs tunnels in the kernel: {reason}"))
}

/// Ends what the kernel carries for a sandbox whose traffic is no longer redirected.
pub(crate) fn withdraw(cx: &mut Context, Serving { service, cookie, .. }: &Serving) {
    if service.gateway.is_none() {
        return withdraw_from(cx, &service.netns, *cookie, service.sandbox.id);
    }
    // This fails if the gateway's veth has gone with the sandbox's network namespace.
    if let Err(error) = service.reset_fenced() {
        tracing::debug!(%error, "cannot reset a fenced sandbox's connections");
    }
}

/// Resets a sandbox's tunnels and detaches its programs, even if the reset fails. The caller must
/// have made sure that no new tunnel can begin.
fn withdraw_from(cx: &mut Context, netns: &Netns, cookie: u64, sandbox: CgroupId) {
    if netns.is_the_nodes() {
        return;
    }
    if let Err(error) = cx.datapath.dns.detach(netns, cookie, sandbox) {
        tracing::warn!(%error, cgroup = sandbox.0, "cannot detach its DNS program");
    }
    let maps = &cx.node.maps;
    let reset = maps.config(sandbox).and_then(|config| {
        let counters = config.and_then(|config| maps.counters.slot(config.slot));
        let has_any = counters.is_some_and(|counters| counters.get(Counter::TunnelsBegun) > 0);
        if has_any { maps.reset_tunnels(netns, sandbox) } else { Ok(()) }
    });
    let reset = reset.and(remove_uplink(cx, netns, sandbox));
    if let Err(error) = cx.datapath.loopbacks.detach(netns, cookie, sandbox).and(reset) {
        tracing::warn!(%error, cgroup = sandbox.0, "cannot end its tunnels");
    }
}

/// The backstop is told first, since without the program a tunnel is a plain connection to the proxy.
/// The program stays if another sandbox in the namespace uses it.
fn remove_uplink(cx: &Context, netns: &Netns, sandbox: CgroupId) -> io::Result<()> {
    let maps = &cx.node.maps;
    let Some(mut config) = maps.config(sandbox)? else { return Ok(()) };
    let index = std::mem::take(&mut config.proxy.interface);
    if index == 0 {
        return Ok(());
    }
    maps.configure(&Config { tunnel_key: 0, ..config })?;
    let others = cx.datapath.pins.cgroups().into_iter().map(|id| maps.config(id));
    let mut others = others.flatten().flatten();
    let is_used = others.any(|its| (its.netns, its.proxy.interface) == (config.netns, index));
    if is_used { Ok(()) } else { Uplinks::detach(netns, index) }
}

/// Ends a sandbox's tunnels before its hooks are detached. One that this agent never served has no
/// `serving`.
pub(crate) fn release(cx: &mut Context, sandbox: CgroupId, serving: Option<&Serving>) {
    let config = cx.node.maps.config(sandbox).ok().flatten().filter(|config| config.netns != 0);
    if let Some(config) = config.filter(|config| config.tunnel_key != 0) {
        let _ = cx.node.maps.configure(&Config { tunnel_key: 0, ..config });
    }
    if let Some(serving) = serving {
        withdraw(cx, serving);
    } else if let Some(config) = config.filter(|config| config.listeners.tcp4 != Port::NONE)
        && let Some(netns) = Netns::find(config.netns)
    {
        withdraw_from(cx, &netns, config.netns, sandbox);
    }
}
