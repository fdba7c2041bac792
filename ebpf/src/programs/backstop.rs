//! Every packet on its way out: drops what no hook approved, and what is no longer allowed.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, bpf_sock};
use aya_ebpf::helpers::generated::{bpf_get_socket_cookie, bpf_get_socket_uid, bpf_sk_fullsock};
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use culvert_ebpf::{Config, Counter, Endpoint, Event, Flow, Match, Port, TCP, UDP};
use culvert_ebpf::{flag, kind, reason};

use crate::context::{self, field};
use crate::mem::{blank, copy};
use crate::packet::Packet;
use crate::{PASS, REFUSE, maps, report, rules};

pub const LOOPBACK: u32 = 1;
pub const ETH_P_IP: u32 = 0x0800_u16.to_be() as u32;
const SOCK_RAW: u32 = 3;
const TCP_LISTEN: u32 = 10;

#[cgroup_skb(egress)]
pub fn backstop(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let common = field!(skb, __bindgen_anon_2.sk);
    if common.is_null() {
        return REFUSE;
    }
    let looped = field!(skb, ifindex) == LOOPBACK;
    let to_dns = Port(field!(common, dst_port)) == Port::DNS;
    if looped && !to_dns && field!(skb, protocol) == ETH_P_IP {
        return PASS;
    }
    let config = maps::config();
    if config.has(flag::AUDIT) {
        return PASS;
    }
    // SAFETY: `common` is this packet's socket. For a SYN-ACK the kernel gives the listener.
    let socket = unsafe { bpf_sk_fullsock(common) };
    blank!(packet: Packet);
    if socket.is_null() || !packet.read(skb, 0) {
        report::count(config, Counter::InternalErrors);
        return REFUSE;
    }
    let passed = if looped && (!to_dns || config.has(flag::LOOPBACK_DNS)) {
        has_own_source(config, packet)
    } else {
        passes(config, skb, socket, packet)
    };
    if passed {
        return PASS;
    }
    report::count(config, Counter::DroppedPackets);
    report_once(config, skb, socket, packet);
    REFUSE
}

/// With `IPV6_FREEBIND` any process can send over loopback from an outside address. The kernel would
/// answer to that address: with a SYN-ACK, or with an ICMP error that quotes the packet.
#[inline(always)]
fn has_own_source(config: &Config, packet: &Packet) -> bool {
    let source = &packet.source;
    source.address.is_v4()
        || source.address == packet.destination.address
        || rules::stays_inside(config, source)
}

#[inline(always)]
fn passes(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock, packet: &Packet) -> bool {
    let to = &packet.destination;
    // This hook runs after netfilter. A packet that goes elsewhere than its socket says has been
    // rewritten inside the sandbox, and nothing that was approved for the socket covers it.
    let to_peer = context::peer(socket) == *to;
    let faithful = to_peer || !config.has(flag::REWRITES_PACKETS);
    if packet.protocol == TCP && field!(socket, state) == TCP_LISTEN {
        return true;
    }
    // SAFETY: the helper takes this program's context.
    let mut uid = unsafe { bpf_get_socket_uid(skb) };
    if let Some(flow) = maps::flow(socket) {
        if flow.kind == kind::UNPROVEN && to_peer {
            return true;
        }
        if (flow.kind == kind::INBOUND && to_peer)
            || is_proxys(config, flow, packet, faithful)
            || approved(config, flow, packet, to_peer, faithful)
        {
            clear(flow, packet);
            return true;
        }
        if flow.caller.pid != 0 {
            uid = flow.caller.uid;
        }
    }
    // The kernel's own IPv6 sockets belong to the cgroup that made the network namespace.
    if field!(socket, type_) == SOCK_RAW {
        return packet.is_link_upkeep();
    }
    allowed(config, to, packet.protocol, uid)
        && maps::flow_or_new(socket).map(|flow| clear(flow, packet)).is_some()
}

/// Vouches for this packet to the guard.
#[inline(always)]
fn clear(flow: &mut Flow, packet: &Packet) {
    copy(&mut flow.cleared, &packet.destination);
    flow.cleared_protocol = packet.protocol.into();
}

/// The proxy goes where it likes, but not where a workload's NAT rule would send it.
#[inline(always)]
fn is_proxys(config: &Config, flow: &Flow, packet: &Packet, faithful: bool) -> bool {
    flow.exempt != 0
        && flow.exempt == config.proxy.pid
        && !config.has(flag::QUARANTINE)
        && (faithful || (packet.protocol != TCP && flow.sent.address == packet.destination.address))
}

/// Whether a hook's approval covers this packet. The hooks judge the address that the workload
/// named, which a load balancer on an outer cgroup may since have replaced with a backend's.
#[inline(always)]
fn approved(
    config: &Config,
    flow: &mut Flow,
    packet: &Packet,
    to_peer: bool,
    faithful: bool,
) -> bool {
    if packet.protocol != TCP && packet.protocol != UDP {
        return false;
    }
    if !to_peer {
        // A source route replaces the destination with its first hop. And the hooks pass an address
        // inside unjudged, though a socket that is bound to a device puts it on the wire.
        let to = &packet.destination;
        let routed = to.address.is_v4() && packet.transport != 20;
        let as_sent = flow.sent == *to || (faithful && !routed && !rules::stays_inside(config, to));
        return packet.protocol == UDP && flow.sent_generation == config.generation && as_sent;
    }
    if flow.kind != kind::DIRECT || (flow.before == packet.destination && packet.protocol == UDP) {
        return false;
    }
    if flow.generation != config.generation {
        if !allowed(config, &flow.dialled, packet.protocol, flow.caller.uid) {
            return false;
        }
        flow.generation = config.generation;
    }
    true
}

#[inline(always)]
pub fn allowed(config: &Config, to: &Endpoint, protocol: u8, uid: u32) -> bool {
    if config.has(flag::QUARANTINE) || to.port == Port::DNS {
        return false;
    }
    (protocol == TCP && *to == config.proxy.address)
        || rules::lookup(config, to, protocol, uid).allows()
}

/// Reports a socket once for each set of rules. The agent then aborts it, so that its owner gets an
/// error instead of a silence.
#[inline(always)]
fn report_once(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock, packet: &Packet) {
    let Some(flow) = maps::flow_or_new(socket) else { return };
    if flow.reported == config.generation {
        return;
    }
    flow.reported = config.generation;
    blank!(event: Event);
    copy(&mut event.caller, &flow.caller);
    // SAFETY: the helpers take this program's context.
    unsafe {
        event.socket = bpf_get_socket_cookie(skb.cast());
        if event.caller.pid == 0 {
            event.caller.uid = bpf_get_socket_uid(skb);
        }
    }
    (event.source, event.destination) = (packet.source, packet.destination);
    (event.protocol, event.reason, event.rule) = (packet.protocol, reason::BACKSTOP, Match::NONE);
    report::decision(config, event);
}
