//! Decides whether a fenced sandbox gets a gateway, and says what its fence then cannot apply.

use super::Profile;
use crate::controller::observe::Observed;
use crate::decide::Rules;
use crate::host::interfaces::Peer;
use crate::model::Workload;

/// The interface whose frames go to the gateway: the node's end of a veth, or an actor's link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GatewayPlan {
    pub index: u32,
    pub mtu: u32,
}

impl GatewayPlan {
    /// `None` unless the sandbox is fenced, has one link or veth to the node, and has a use for the agent or
    /// may be claimed for one.
    pub(crate) fn new(workload: &Workload, observed: &Observed, rules: &Rules) -> Option<Self> {
        let interfaces = observed.network.iter().flat_map(|network| &network.interfaces);
        let veths = interfaces.filter_map(|one| match one.peer {
            Peer::Node(index) if one.kind == "veth" => Some(Self { index, mtu: one.mtu }),
            _ => None,
        });
        let link = observed.only_link.as_ref().map(|one| Self { index: one.index, mtu: one.mtu });
        let mut links = veths.chain(link);
        let has_use = rules.needs_gateway() || workload.is_warm();
        let is_wanted = || has_use && Profile::of(workload, observed).is_fenced();
        links.next().filter(|_| links.next().is_none() && is_wanted())
    }
}

/// The parts of a policy that a fence cannot apply.
pub(crate) fn unfenceable(rules: &Rules, has_gateway: bool) -> Vec<String> {
    let (proxy, no_gateway) = (&rules.effective.proxy, !has_gateway);
    let names_hosts = rules.names_hosts;
    let is_proxied = has_gateway && proxy.redirect;
    let parts = [
        (proxy.container.is_some(), "nobody is exempt: its proxy needs allow rules"),
        (
            (proxy.credentials.is_some() || proxy.identify) && !is_proxied,
            "nothing is proxied, so no credentials and no identity are sent",
        ),
        (names_hosts && no_gateway, "its DNS is not seen, so the hosts in rules match nothing"),
        (
            names_hosts && has_gateway && rules.allows_a_resolver(),
            "a rule allows port 53 by address: questions to those addresses go direct, and the \
             hosts in rules do not match their answers",
        ),
        (
            rules.checks_hellos() && no_gateway,
            "its ClientHellos are not checked, so tls in a rule opens nothing",
        ),
        (rules.names_uids(), "its users are not seen, so rules with uids only deny"),
    ];
    parts.into_iter().filter(|(applies, _)| *applies).map(|(_, text)| text.into()).collect()
}
