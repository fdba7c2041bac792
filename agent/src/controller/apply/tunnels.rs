//! Attaches the tunnel program to a sandbox's loopback, and detaches it.

use std::sync::atomic::Ordering::Relaxed;

use culvert_ebpf::{Config, Counter, Port};

use super::{Context, Depth};
use crate::controller::plan::TunnelPlan;
use crate::host::netns::Netns;
use crate::model::CgroupId;
use crate::model::status::TunnelStatus;
use crate::serve::Serving;
use crate::serve::sandbox::Sandbox;

#[derive(Default)]
pub(crate) struct Tunnels {
    /// The cookie of the network namespace at the last pass, and whether the program was wanted there.
    last: Option<(u64, bool)>,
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
        if !is_attached || *plan != TunnelPlan::Kernel {
            self.key = (0, 0);
        } else if self.key.0 == 0 || self.key.1 != config.ruleset {
            self.key = (rand::random_range(1..=u32::MAX), config.ruleset);
        }
        self.key.0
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
        // The program also holds the SYN-ACKs of the connections that the relay is still opening.
        let is_confirming = self.last == Some((*cookie, true))
            && sandbox.tunnels.has_confirmed.load(Relaxed)
            && sandbox.usage.handshakes.get() > 0;
        let is_wanted =
            *plan == TunnelPlan::Kernel || sandbox.counters.open_tunnels() > 0 || is_confirming;
        let is_same = self.last.replace((*cookie, is_wanted)) == Some((*cookie, is_wanted));
        let is_done = is_same && (depth < Depth::Resync || !is_wanted && self.failure.is_none());
        if netns.is_the_nodes() || is_done {
            return;
        }
        let loopbacks = &mut cx.datapath.loopbacks;
        let changed = match is_wanted {
            true => loopbacks.attach(netns, *cookie, sandbox.id),
            false => {
                loopbacks.detach(netns, *cookie, sandbox.id).map(|()| false).map_err(Into::into)
            }
        };
        if is_same && self.failure.is_none() && matches!(changed, Ok(true)) {
            tracing::warn!(sandbox = sandbox.view().subject.to_string(), "repaired its loopback");
            cx.node.metrics.repairs.inc();
        }
        self.failure = changed.err().map(|error| format!("{error:#}"));
    }

    pub(crate) fn status(&self, plan: &TunnelPlan, wants_confirm: bool) -> Option<TunnelStatus> {
        let reason = match plan {
            TunnelPlan::Unused => return None,
            TunnelPlan::Kernel => self.failure.clone(),
            TunnelPlan::Relay(reason) => Some(reason.clone()),
        };
        let by_kernel = self.key.0 != 0;
        let by = if by_kernel { "kernel" } else { "relay" }.into();
        Some(TunnelStatus { by, reason, confirm: wants_confirm.then_some(by_kernel) })
    }
}

/// The warning for a sandbox whose policy asks for `proxy.confirm`, and which cannot have it.
pub(crate) fn unconfirmed(status: &TunnelStatus) -> Option<String> {
    let reason = status.reason.as_ref().filter(|_| status.confirm == Some(false))?;
    Some(format!("proxy.confirm has no effect, since it needs tunnels in the kernel: {reason}"))
}

/// Resets a sandbox's tunnels and detaches its programs, even if the reset fails. The caller must
/// have made sure that no new tunnel can begin.
pub(crate) fn withdraw(cx: &mut Context, netns: &Netns, cookie: u64, sandbox: CgroupId) {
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
    if let Err(error) = cx.datapath.loopbacks.detach(netns, cookie, sandbox).and(reset) {
        tracing::warn!(%error, cgroup = sandbox.0, "cannot end its tunnels");
    }
}

/// Ends a sandbox's tunnels before its hooks are detached. One that this agent never served has no
/// `serving`.
pub(crate) fn release(cx: &mut Context, sandbox: CgroupId, serving: Option<&Serving>) {
    let config = cx.node.maps.config(sandbox).ok().flatten().filter(|config| config.netns != 0);
    if let Some(config) = config.filter(|config| config.tunnel_key != 0) {
        let _ = cx.node.maps.configure(&Config { tunnel_key: 0, ..config });
    }
    if let Some(serving) = serving {
        withdraw(cx, &serving.service.netns, serving.cookie, sandbox);
    } else if let Some(config) = config.filter(|config| config.listeners.tcp4 != Port::NONE)
        && let Some(netns) = Netns::find(config.netns)
    {
        withdraw(cx, &netns, config.netns, sandbox);
    }
}
