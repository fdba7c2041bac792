//! Decides whether a sandbox's connections may go to its proxy, and with which headers.

use std::net::{IpAddr, Ipv4Addr};

use culvert_ebpf::{MAX_BARE_REQUEST, MAX_HEADERS, flag};

use super::{Inputs, Network, Plan, remembered};
use crate::host::interfaces::Peer;
use crate::model::Subject;
use crate::model::capability::mask;
use crate::model::proxy::{Found, ProxyAccess, Secret};
use crate::policy::ProxyAddress;

/// Besides those that call for the guard, the capabilities that reach the kernel's or others' memory.
const INSPECTING: [&str; 4] = ["BPF", "PERFMON", "SYS_MODULE", "SYS_RAWIO"];

const INSIDE: &str = "its proxy is on its own address, and not on loopback";

/// What was read for the policy's `proxy` block.
#[derive(Clone, Debug, Default)]
pub(crate) struct ProxyInputs {
    pub found: Found,
    /// Absent unless the policy names a file.
    pub credentials: Option<Result<Secret, String>>,
    /// What else in the sandbox's network namespace could read its packets.
    pub eavesdropper: Option<&'static str>,
}

impl Plan {
    pub(super) fn proxy_access(&self, inputs: Inputs) -> ProxyAccess {
        let (settings, found) = (&inputs.rules.effective.proxy, &inputs.proxy.found);
        let addresses = match settings.address {
            ProxyAddress::Socket(address) => vec![address],
            ProxyAddress::Name(..) => found.addresses.clone(),
        };
        let own = inputs.observed.network.as_ref().map_or(&[][..], |network| &network.addresses);
        let is_inside = addresses.iter().any(|to| to.ip().is_loopback() || own.contains(&to.ip()));
        let mut access = ProxyAccess { addresses, is_inside, ..ProxyAccess::default() };
        if !self.is_served() {
            return access;
        }
        let name = &settings.address;
        match &found.error {
            _ if !access.addresses.is_empty() => {}
            Some(error) => {
                access.closed = Some(format!("the proxy {name} has no address: {error}"))
            }
            None => access.pending = Some(format!("the proxy {name} is being looked up")),
        }
        if !settings.redirect || settings.credentials.is_none() && !settings.identify {
            return access;
        }
        if inputs.observed.is_starting() && self.gateway.is_none() {
            access.pending = Some("its capabilities are not known yet".into());
        }
        if let Some(cause) = self.forgery(inputs, is_inside).filter(|_| settings.identify) {
            access.closed = Some(format!("{cause}, so it could forge proxy.identify"));
        }
        let credentials = match &inputs.proxy.credentials {
            Some(Ok(credentials)) => {
                let exposure = self.exposure(inputs, is_inside);
                access.withheld = exposure.map(|cause| {
                    format!("proxy.credentials are not sent, since they could be read: {cause}")
                });
                access.withheld.is_none().then_some(credentials)
            }
            Some(Err(error)) => {
                access.closed = Some(error.clone());
                None
            }
            None => None,
        };
        if access.obstacle().is_none() {
            let subject = settings.identify.then(|| Subject::from(&inputs.workload.identity));
            access.headers = Secret::headers(credentials, subject.as_ref());
        }
        access
    }

    /// The interface on which the kernel would open tunnels, unless that is loopback. An error says
    /// why the proxy needs the relay.
    pub(super) fn tunnel_interface(&self, network: &Network) -> Result<Option<u32>, &'static str> {
        let mut exits = network.interfaces.iter().filter(|one| one.peer != Peer::Here);
        let veth = exits.next().filter(|one| one.kind == "veth" && exits.next().is_none());
        let has_headers = !self.proxy.headers.expose().is_empty();
        Err(match (self.ipv4_proxy()?.is_loopback(), veth) {
            (true, _) if !has_headers => return Ok(None),
            (true, _) => "proxy.identify needs the relay for a proxy on loopback",
            _ if self.proxy.is_inside => INSIDE,
            (_, None) => "its proxy is outside, and its way out is not one veth",
            (_, Some(veth)) => return self.request_fits(veth.mtu).map(|()| Some(veth.index)),
        })
    }

    /// Fails, with the reason, if a fenced sandbox's connections to its proxy need the relay.
    pub(super) fn fence_can_tunnel(&self, inputs: Inputs, mtu: u32) -> Result<(), &'static str> {
        let settings = &inputs.rules.effective.proxy;
        if self.ipv4_proxy()?.is_loopback() || self.proxy.is_inside {
            return Err(INSIDE);
        }
        // A sandbox that may dial the proxy can learn a tunnel's sequence numbers, and overwrite the
        // start of its request, so that the proxy passes the rest on.
        if settings.credentials.is_some() && self.proxy.withheld.is_none() && !settings.identify {
            return Err(
                "under a fence, proxy.credentials need the relay unless proxy.identify is set",
            );
        }
        self.request_fits(mtu)
    }

    fn ipv4_proxy(&self) -> Result<Ipv4Addr, &'static str> {
        let proxy = self.proxy.addresses.first().filter(|_| self.proxy.obstacle().is_none());
        match proxy.ok_or("its proxy cannot be used")?.ip() {
            IpAddr::V4(address) => Ok(address),
            IpAddr::V6(_) => Err("its proxy has an IPv6 address"),
        }
    }

    fn request_fits(&self, mtu: u32) -> Result<(), &'static str> {
        let length = self.proxy.headers.expose().len();
        let fits = length <= MAX_HEADERS && MAX_BARE_REQUEST + length <= mtu as usize;
        fits.then_some(()).ok_or("its credentials and identity are too long for one packet")
    }

    /// How a workload could change a request, or forge the proxy's agreement and send its own.
    fn forgery(&self, inputs: Inputs, is_inside: bool) -> Option<String> {
        if self.flags & flag::REWRITES_PACKETS != 0 {
            return Some("it has been able to rewrite its own packets".into());
        }
        // Only for a proxy behind a guarded veth can forged packets be told from real ones.
        self.guard_need(inputs).filter(|_| is_inside || self.on_node_network)
    }

    /// The gateway's connections never enter the sandbox, unless that draws them to itself on a bridge,
    /// as by answering ARP for the proxy's address.
    fn exposure_under_fence(&self, Inputs { workload, observed, .. }: Inputs) -> Option<String> {
        let forging = mask(["NET_ADMIN", "NET_RAW"]);
        let is_described = workload.is_pod() && !workload.containers.is_empty();
        let cause = match observed.guest_capabilities {
            _ if observed.network.as_ref().is_some_and(|network| network.is_routed) => return None,
            _ if !observed.roles.is_gvisor() => "its own kernel can send any frame".into(),
            _ if workload.containers.iter().any(|one| one.privileged) => "it is privileged".into(),
            _ if is_described => self.profile.holders(forging, true)?,
            Some(held) if held & forging == 0 => return None,
            Some(_) => "it holds NET_ADMIN or NET_RAW".into(),
            None => "its capabilities cannot be told".into(),
        };
        Some(format!("{cause}, and on a bridge it could pose as the proxy"))
    }

    /// How a workload could read what is sent to its proxy.
    fn exposure(&self, inputs: Inputs, is_inside: bool) -> Option<String> {
        let Inputs { workload, observed, .. } = inputs;
        let held = self.guard_need(inputs).or(self.profile.holders(mask(INSPECTING), true));
        Some(String::from(match () {
            () if self.on_node_network => "it shares the node's network",
            () if is_inside => "the proxy is inside the sandbox",
            () if self.gateway.is_some() => return self.exposure_under_fence(inputs),
            () if held.is_some() => return held,
            () if remembered(inputs).is_some() => "it has been able to capture packets",
            () if workload.containers.iter().any(|one| one.privileged) => "it is privileged",
            () if workload.host_pid || observed.roles.shares_host_pids() => {
                "it shares the node's PID namespace"
            }
            () => inputs.proxy.eavesdropper?,
        }))
    }
}
