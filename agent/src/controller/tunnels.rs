//! Whether the kernel opens a sandbox's tunnels, or the relay carries them all.

use std::sync::atomic::Ordering::Relaxed;

use culvert_ebpf::{Config, Counter, flag};

use super::Context;
use super::held::Depth;
use crate::decide::Rules;
use crate::host::netns::Netns;
use crate::model::CgroupId;
use crate::model::status::TunnelStatus;
use crate::serve::Serving;

#[derive(Default)]
pub struct Tunnels {
    /// The network namespace that was last looked at, and whether the program was wanted there.
    seen: Option<(u64, bool)>,
    /// Why it could not be attached there.
    failure: Option<String>,
    /// `None` while no dial is meant for the proxy. Otherwise what keeps them all to the relay.
    plan: Option<Option<&'static str>>,
    /// The key, and the rule set for which it was drawn.
    key: (u32, u32),
}

impl Tunnels {
    /// Decides, and touches nothing. `on_node`: the sandbox shares the node's network.
    pub fn plan(
        &mut self,
        serving: Option<&Serving>,
        rules: &Rules,
        config: &Config,
        on_node: bool,
    ) {
        let is_redirected =
            rules.effective.proxy.redirect && !config.has(flag::AUDIT | flag::FENCED);
        let proxy = config.proxy.address.address;
        self.plan = serving.filter(|_| is_redirected).map(|Serving { service, .. }| match () {
            () if service.node.limits.relay_only => Some("the agent runs with --relay-only"),
            () if on_node => Some("it shares the node's network"),
            () if !proxy.is_v4() || !proxy.is_loopback() || proxy.is_unspecified() => {
                Some("its proxy is not on an IPv4 loopback address")
            }
            () if config.has(flag::REWRITES_PACKETS) => Some("it can rewrite its own packets"),
            () if service.sandbox.tunnels.overlong.load(Relaxed) => {
                Some("its proxy's answers are too long for the kernel")
            }
            () => None,
        });
    }

    /// The key that `config` may have, as things stand. A new one voids all that the kernel knows of
    /// the sandbox's hosts.
    pub fn key(&mut self, config: &Config) -> u32 {
        let stands = self.seen == Some((config.netns, true)) && self.failure.is_none();
        if !stands || self.plan != Some(None) {
            self.key = (0, 0);
        } else if self.key.0 == 0 || self.key.1 != config.ruleset {
            self.key = (rand::random_range(1..=u32::MAX), config.ruleset);
        }
        self.key.0
    }

    /// Attaches or detaches the program. It stays for as long as a tunnel needs it.
    pub fn stand(&mut self, cx: &mut Context, serving: &Serving, depth: Depth) {
        let Serving { service, cookie, .. } = serving;
        let (netns, sandbox) = (&service.netns, &service.sandbox);
        let is_wanted = self.plan == Some(None) || sandbox.counters.open_tunnels() > 0;
        let is_known = self.seen.replace((*cookie, is_wanted)) == Some((*cookie, is_wanted));
        if netns.is_the_nodes() || is_known && (!is_wanted || depth < Depth::Audit) {
            return;
        }
        let loopbacks = &mut cx.datapath.loopbacks;
        let changed = match is_wanted {
            true => loopbacks.stand(netns, *cookie, sandbox.id),
            false => {
                loopbacks.leave(netns, *cookie, sandbox.id).map(|()| false).map_err(Into::into)
            }
        };
        if is_known && self.failure.is_none() && matches!(changed, Ok(true)) {
            tracing::warn!(sandbox = sandbox.view().subject.to_string(), "repaired its loopback");
            cx.node.metrics.repairs.inc();
        }
        self.failure = changed.err().map(|error| format!("{error:#}"));
    }

    pub fn status(&self) -> Option<TunnelStatus> {
        let reason = self.plan?.map(str::to_owned).or_else(|| self.failure.clone());
        Some(TunnelStatus { by: if self.key.0 == 0 { "relay" } else { "kernel" }.into(), reason })
    }
}

/// Cuts a sandbox's tunnels, and takes the program off its loopback. No more must be able to begin.
pub fn withdraw(cx: &mut Context, netns: &Netns, cookie: u64, sandbox: CgroupId) {
    let mut work = || {
        let maps = &cx.node.maps;
        let counters = maps.config(sandbox)?.and_then(|config| maps.counters.slot(config.slot));
        if counters.is_some_and(|counters| counters.get(Counter::TunnelsBegun) > 0) {
            maps.cut_tunnels(netns, sandbox)?;
        }
        cx.datapath.loopbacks.leave(netns, cookie, sandbox)
    };
    if !netns.is_the_nodes()
        && let Err(error) = work()
    {
        tracing::warn!(%error, cgroup = sandbox.0, "cannot end its tunnels");
    }
}

/// Before a sandbox's hooks are detached. `serving` is absent for one that was only inherited.
pub fn release(cx: &mut Context, sandbox: CgroupId, serving: Option<&Serving>) {
    let config = cx.node.maps.config(sandbox).ok().flatten().filter(|config| config.netns != 0);
    if let Some(config) = config.filter(|config| config.tunnel_key != 0) {
        let _ = cx.node.maps.configure(&Config { tunnel_key: 0, ..config });
    }
    if let Some(serving) = serving {
        withdraw(cx, &serving.service.netns, serving.cookie, sandbox);
    } else if let Some(config) = config
        && let Some(netns) = Netns::find(config.netns)
    {
        withdraw(cx, &netns, config.netns, sandbox);
    }
}
