//! The second step of a pass: decides what a sandbox should have, and which [`state`] it is in.
//!
//! Everything here is pure, and is tested without root. Protection is lowered only on proof: where
//! the observation is partial, the plan keeps what the kernel already has.

mod dns;
mod gateway;
mod profile;
mod proxy;
pub(crate) mod state;
#[cfg(test)]
mod tests;

use culvert_ebpf::{Config, UidRange, flag};

pub(crate) use dns::DnsPlan;
pub(crate) use gateway::{GatewayPlan, unfenceable};
pub(crate) use profile::Profile;
pub(crate) use proxy::ProxyInputs;

use super::observe::{Network, Observed, Role};
use crate::decide::{self, Exemption, Rules};
use crate::model::Workload;
use crate::model::capability::{REWRITING, mask};
use crate::model::proxy::ProxyAccess;
use crate::policy::Mode;

/// Why the agent does for a fenced sandbox what the kernel does for others.
pub(crate) const NO_SOCKETS: &str = "it is fenced, and has no sockets on this kernel";

/// Everything that a plan depends on.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    pub workload: &'a Workload,
    pub observed: &'a Observed,
    pub rules: &'a Rules,
    pub proxy: &'a ProxyInputs,
    /// What this agent or an earlier one last wrote to the kernel.
    pub in_kernel: Option<&'a Config>,
    /// The monitor has seen a frame from a packet socket.
    pub sent_raw_frames: bool,
    /// The agent runs with `--relay-only`, which keeps every program off loopback.
    pub agent_dns_only: bool,
    /// Why the kernel can open no tunnels here, for a reason that lies outside the sandbox's set-up.
    pub relay_only: Option<&'a str>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Plan {
    pub profile: Profile,
    pub on_node_network: bool,
    pub exemption: Exemption,
    /// The lines of the UID map that the rules need. `None` if rules with `uids` can only deny.
    pub uid_ranges: Option<Vec<UidRange>>,
    /// Why the sandbox is quarantined.
    pub offence: Option<String>,
    pub guard: GuardPlan,
    pub gateway: Option<GatewayPlan>,
    pub dns: DnsPlan,
    /// [`flag::FENCED`] and [`flag::REWRITES_PACKETS`], where they apply.
    pub flags: u32,
    pub proxy: ProxyAccess,
    pub tunnels: TunnelPlan,
    /// What the policy asks for and this sandbox cannot have.
    pub shortfalls: Vec<String>,
}

/// What runs on the node's end of the sandbox's veths.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum GuardPlan {
    #[default]
    Absent,
    /// Whatever is attached stays as it is, because the observation proves nothing.
    Unchanged,
    /// Packets that nothing cleared are counted.
    Monitor,
    /// They are dropped, for this reason.
    Enforce(String),
}

/// How the sandbox's redirected connections reach the proxy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum TunnelPlan {
    /// No connection is redirected.
    #[default]
    Unused,
    /// The kernel opens them. For a proxy outside the sandbox, it does so on this interface.
    Kernel(Option<u32>),
    /// The fence opens them.
    Fence,
    /// The relay carries them all, for this reason.
    Relay(String),
}

impl Plan {
    pub(crate) fn new(inputs: Inputs) -> Self {
        let Inputs { workload, observed, rules, .. } = inputs;
        let profile = Profile::of(workload, observed);
        let fenced = profile.is_fenced();
        // A virtual machine's shim is on the node's network, but the machine itself is not.
        let on_node_network = workload.host_network
            || observed.roles.host_network && !(workload.is_pod() && fenced)
            || observed.network.as_ref().is_some_and(|network| network.is_the_nodes);
        let uid_map = observed.uid_map.as_ref().filter(|_| !fenced);
        let mut plan = Self {
            uid_ranges: uid_map.and_then(|map| decide::uid_ranges(rules, map)),
            offence: profile.offence(&rules.effective.forbidden_capabilities),
            gateway: GatewayPlan::new(workload, observed, rules),
            profile,
            on_node_network,
            ..Self::default()
        };
        if plan.uid_ranges.is_none() && rules.names_uids() && !observed.is_starting() && !fenced {
            plan.shortfalls.push("its UID map cannot be used, so rules with uids only deny".into());
        }
        match exemption(inputs) {
            _ if fenced => {}
            Ok(exemption) => plan.exemption = exemption,
            Err(shortfall) => plan.shortfalls.push(shortfall),
        }
        let was_quarantined = inputs.in_kernel.is_some_and(|config| config.has(flag::QUARANTINE));
        let forbids = !rules.effective.forbidden_capabilities.is_empty();
        if was_quarantined && forbids && observed.roles.is_partial && !fenced {
            plan.offence.get_or_insert(
                "it was quarantined, and some of its processes cannot be read".into(),
            );
        }
        if forbids && observed.is_undescribed {
            plan.offence.get_or_insert(
                "its bundles cannot be read, so it may hold a forbidden capability".into(),
            );
        }
        plan.dns = plan.dns(inputs);
        (plan.flags, plan.guard) = plan.guard(inputs);
        plan.proxy = plan.proxy_access(inputs);
        plan.tunnels = plan.tunnels(inputs);
        plan
    }

    /// Whether the sandbox's DNS and redirected connections can reach the agent.
    pub(crate) fn is_served(&self) -> bool {
        !self.profile.is_fenced() || self.gateway.is_some()
    }

    pub(crate) fn needs_guard(&self) -> bool {
        matches!(self.guard, GuardPlan::Enforce(_))
    }

    fn guard(&self, inputs: Inputs) -> (u32, GuardPlan) {
        let Inputs { workload, observed, rules, .. } = inputs;
        let earlier = remembered(inputs);
        let rewrites = self.profile.can_rewrite(true)
            || earlier.is_some_and(|config| config.has(flag::REWRITES_PACKETS));
        let flags = match () {
            () if self.profile.is_fenced() => flag::FENCED,
            () if rewrites => flag::REWRITES_PACKETS,
            () => 0,
        };
        // In audit mode no socket is cleared, so only a fence has anything to report.
        if rules.effective.mode == Mode::Audit && flags != flag::FENCED {
            return (flags, GuardPlan::Absent);
        }
        // The guard would cut the node off. But a process that was not read may have another network.
        if self.on_node_network {
            let is_partial = observed.roles.is_partial;
            return (flags, if is_partial { GuardPlan::Unchanged } else { GuardPlan::Absent });
        }
        let need = self.guard_need(inputs);
        let need = need.or(earlier.map(|_| "it has been able to forge packets".into()));
        // Until a pod has a container, its CNI plugins may still be configuring the veth.
        let has_started = match workload.is_pod() {
            true => workload.containers.iter().any(|one| one.id.is_some()),
            false => observed.populated || observed.network.is_some(),
        };
        let otherwise = if has_started { GuardPlan::Monitor } else { GuardPlan::Absent };
        (flags, need.map_or(otherwise, GuardPlan::Enforce))
    }

    /// Why the sandbox, as it is now, could send a packet that passes no cgroup hook.
    pub(crate) fn guard_need(&self, inputs: Inputs) -> Option<String> {
        let (profile, network) = (&self.profile, inputs.observed.network.as_ref());
        if profile.is_fenced() {
            return Some(format!("it runs under {}", profile.runtime));
        }
        let has_veth = network.is_some_and(|network| network.veths().next().is_some());
        let holds_socket = network.is_some_and(|network| network.has_packet_socket);
        let declared = profile.holders(mask(REWRITING) | mask(["NET_RAW"]), true);
        declared.or_else(|| profile.outside()).or_else(|| {
            Some(match () {
                () if !profile.is_native() => {
                    format!("the runtime {} is not known", profile.runtime)
                }
                () if profile.is_obscured() => "its capabilities cannot be told".into(),
                () if inputs.sent_raw_frames => "it has sent frames through a packet socket".into(),
                // Whatever is behind the tap has no sockets on this kernel.
                () if has_veth && network.is_some_and(Network::has_tap) => {
                    "its network namespace holds a tap".into()
                }
                // On a veth, the monitor already drops that socket's frames.
                () if holds_socket && !has_veth => {
                    "its network namespace holds a packet socket".into()
                }
                () => return None,
            })
        })
    }

    fn tunnels(&self, inputs: Inputs) -> TunnelPlan {
        let effective = &inputs.rules.effective;
        let is_redirected = effective.proxy.redirect && effective.mode == Mode::Enforce;
        let Some(network) = inputs.observed.network.as_ref() else { return TunnelPlan::Unused };
        let interface = self.tunnel_interface(network);
        TunnelPlan::Relay(String::from(match inputs.relay_only {
            _ if !is_redirected || !self.is_served() => return TunnelPlan::Unused,
            Some(reason) => reason,
            None if let Some(gateway) = self.gateway => {
                match self.fence_can_tunnel(inputs, gateway.mtu) {
                    Err(reason) => reason,
                    Ok(()) => return TunnelPlan::Fence,
                }
            }
            None if self.on_node_network => "it shares the node's network",
            None if interface.is_err() => interface.err().unwrap_or_default(),
            None if self.profile.can_rewrite(false) => "it can rewrite its own packets",
            // A capability that is gone matters here only through the rules that it left.
            None if network.has_firewall => "it has a firewall, which may rewrite its packets",
            // Connection tracking sees a tunnel's shifted sequence numbers as invalid.
            None if network.has_stateful_firewall => {
                "it has a stateful firewall, which may drop a tunnel's packets as invalid"
            }
            None => return TunnelPlan::Kernel(interface.unwrap_or_default()),
        }))
    }
}

/// The configuration with which the sandbox was guarded, unless that is proven to be obsolete. A
/// packet socket or a NAT rule outlasts the capability that made it, but not its network namespace.
fn remembered<'a>(inputs: Inputs<'a>) -> Option<&'a Config> {
    let observed = inputs.observed;
    let config = inputs.in_kernel.filter(|config| config.has(flag::GUARDED | flag::AWAIT_GUARD))?;
    let has_moved = observed.network.as_ref().is_some_and(|own| own.cookie != config.netns);
    // A pod's description keeps its finished containers, so it already says what the pod could do.
    let is_described = inputs.workload.is_pod() && !inputs.workload.containers.is_empty();
    (!has_moved && (observed.roles.is_partial || !is_described)).then_some(config)
}

/// Who is exempt. An error says why the policy names a process that this sandbox cannot have.
fn exemption(Inputs { workload, observed, rules, .. }: Inputs) -> Result<Exemption, String> {
    let Some(name) = rules.effective.proxy.container.as_deref() else {
        return Ok(Exemption::Nobody);
    };
    if !workload.is_pod() {
        if name != "*" {
            return Err(format!(
                "proxy.container is `{name}`, but a cgroup's only container is \"*\""
            ));
        }
        return match observed.roles.anchor.map(|anchor| (anchor.role, anchor.process)) {
            Some((Role::Init, process)) => Ok(Exemption::Process(process)),
            None | Some((Role::Runtime | Role::Launcher, _)) => Ok(Exemption::Awaited(None)),
            Some(_) => Err("nobody is exempt, since it has no PID namespace of its own".into()),
        };
    }
    let running = observed.containers.iter().find(|one| one.name == name);
    // A source may learn of a pod before it learns of its containers.
    let may_come =
        workload.containers.is_empty() || workload.containers.iter().any(|one| one.name == name);
    match running.map(|one| (one.first, one.cgroup)) {
        Some((Some(process), _)) => Ok(Exemption::Process(process)),
        Some((None, Some(cgroup))) if !workload.host_pid => Ok(Exemption::Awaited(Some(cgroup))),
        _ if may_come => Ok(Exemption::Nobody),
        _ => Err(format!("nobody is exempt, since the pod has no container `{name}`")),
    }
}
