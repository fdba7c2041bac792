//! Checks every outgoing packet, and drops those that no hook approved or that are no longer allowed.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_TCP_LISTEN, bpf_sock};
use aya_ebpf::helpers::generated::bpf_sk_fullsock;
use aya_ebpf::macros::cgroup_skb;
use aya_ebpf::programs::SkBuffContext;
use culvert_ebpf::{Config, Counter, Endpoint, Event, Flow, Match, Port, TCP, UDP};
use culvert_ebpf::{Reason, Stage, Verdict, decide, flag, kind};

use crate::abi::{LOOPBACK, PASS, REFUSE, SKB_IPV4, SOCK_DGRAM, SOCK_RAW, SOCK_STREAM};
use crate::context::field;
use crate::mem::{blank, copy};
use crate::packet::{self, Packet};
use crate::rules::PacketLookup;
use crate::{dns, hello, limits, maps, named, report, socket};

#[cgroup_skb(egress)]
#[inline(always)]
pub fn backstop(context: SkBuffContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let common = field!(skb, __bindgen_anon_2.sk);
    if common.is_null() {
        return REFUSE;
    }
    let looped = field!(skb, ifindex) == LOOPBACK;
    let to_dns = Port(field!(common, dst_port)) == Port::DNS;
    // Most packets over loopback end here.
    if looped && !to_dns && packet::is_tcp4(skb, 0) {
        return PASS;
    }
    // SAFETY: `common` is this packet's socket. For a SYN-ACK the kernel gives the listener.
    let socket = unsafe { bpf_sk_fullsock(common) };
    if looped && !socket.is_null() {
        dns::renew(socket);
    }
    let unchecked = !socket.is_null() && is_unchecked(socket);
    if looped && !to_dns && !unchecked && field!(skb, protocol) == SKB_IPV4 {
        return PASS;
    }
    let config = maps::config();
    let audit = config.has(flag::AUDIT);
    if audit && !socket.is_null() && limits::sockets::apply(config, skb) {
        limits::sockets::audit(config, skb, socket);
    }
    if audit && !unchecked {
        if config.has(flag::CHECKS_HELLOS) && !looped {
            hello::hand_over(skb);
        }
        return PASS;
    }
    blank!(packet: Packet);
    if socket.is_null() || !packet.read(skb, 0) {
        report::count(config, Counter::InternalErrors);
        return if audit { PASS } else { REFUSE };
    }
    if unchecked && !decide_first_datagram(config, socket, packet) {
        return REFUSE;
    }
    if audit {
        return PASS;
    }
    // Loopback also leads to addresses that are not the sandbox's, such as the node's on its network.
    let stays_inside = looped
        && (!to_dns || config.has(flag::LOOPBACK_DNS))
        && (!unchecked || config.is_local(&packet.destination.address));
    let mut flow = maps::flow(socket);
    let passed = if stays_inside {
        has_own_source(config, packet)
    } else if let Some(flow) = flow.as_mut().filter(|flow| is_named(flow, socket, packet)) {
        let is_approved = named::lifecycle::is_approved(config, socket, flow);
        if is_approved {
            clear(flow, packet);
        }
        if !is_approved || flow.kind != kind::NAMED {
            if is_approved {
                hello::hand_over(skb);
            }
            // The agent has been asked to approve the connection, or the program for hellos is missing.
            report::count(config, Counter::DroppedPackets);
            return REFUSE;
        }
        true
    } else {
        passes(config, skb, (socket, flow), packet)
    };
    if passed {
        return limits::sockets::verdict(config, skb);
    }
    report::count(config, Counter::DroppedPackets);
    report_once(config, skb, socket, packet);
    // This is asked again for each packet, in case the agent was away or the record was dropped.
    if field!(socket, type_) == SOCK_STREAM && field!(socket, state) != BPF_TCP_LISTEN {
        report::abort(config, socket, socket::cookie(skb));
    }
    REFUSE
}

/// Whether the socket went direct under a name, and nothing has rewritten its packet.
#[inline(always)]
fn is_named(flow: &Flow, socket: *mut bpf_sock, packet: &Packet) -> bool {
    matches!(flow.kind, kind::NAMED | kind::AWAITS_HELLO)
        && packet.protocol == TCP
        && socket::peer(socket) == packet.destination
}

/// Whether this is a UDP socket whose peer the connect hook may have passed without approving it.
#[inline(always)]
fn is_unchecked(socket: *mut bpf_sock) -> bool {
    field!(socket, type_) == SOCK_DGRAM
        && maps::flow(socket)
            .is_some_and(|flow| flow.kind == kind::UNDECIDED || flow.was_denied != 0)
}

/// Decides and reports a UDP `connect` at its first datagram, for the process that connected. Returns
/// false if the datagram is refused. A refusal is reported once for each set of rules.
#[inline(always)]
fn decide_first_datagram(config: &Config, socket: *mut bpf_sock, packet: &Packet) -> bool {
    let Some(flow) = maps::flow(socket) else { return true };
    let to = &packet.destination;
    let is_for_earlier_peer = *to == flow.before && *to != flow.dialled;
    if flow.kind != kind::UNDECIDED || socket::peer(socket) != *to || is_for_earlier_peer {
        return true;
    }
    blank!(event: Event);
    copy(&mut event.caller, &flow.caller);
    copy(&mut event.destination, &flow.dialled);
    let lookup = &mut PacketLookup { config, host_uid: event.caller.uid, rule: Match::NONE };
    let verdict = decide(Stage::Hook, &event.destination, UDP, lookup);
    let is_denied = matches!(verdict, Verdict::Deny(_));
    let is_refused = is_denied && !config.has(flag::AUDIT);
    if !is_refused {
        (flow.kind, flow.generation) =
            (kind::DIRECT, if is_denied { 0 } else { config.generation });
    } else if core::mem::replace(&mut flow.reported, config.generation) == config.generation {
        return false;
    }
    // An `allow` rule can match UDP to a synthetic address, but it is not why that is denied.
    let has_rule = !matches!(verdict, Verdict::Deny(Reason::NoRule));
    (event.protocol, event.rule) = (UDP, if has_rule { lookup.rule } else { Match::NONE });
    if is_denied || matches!(verdict, Verdict::Allow) {
        report::decision(config, event, verdict);
    }
    !is_refused
}

/// With `IPV6_FREEBIND` any process can send over loopback from an outside address. The kernel would
/// answer to that address: with a SYN-ACK, or with an ICMP error that quotes the packet.
#[inline(always)]
fn has_own_source(config: &Config, packet: &Packet) -> bool {
    let source = &packet.source;
    source.address.is_v4()
        || source.address == packet.destination.address
        || config.is_local(&source.address)
}

#[inline(always)]
fn passes(
    config: &Config,
    skb: *mut __sk_buff,
    (socket, flow): (*mut bpf_sock, Option<&mut Flow>),
    packet: &Packet,
) -> bool {
    let to = &packet.destination;
    // This hook runs after netfilter. A packet that goes elsewhere than its socket says has been
    // rewritten inside the sandbox, and nothing that was approved for the socket covers it.
    let to_peer = socket::peer(socket) == *to;
    let unrewritten = to_peer || !config.has(flag::REWRITES_PACKETS);
    if packet.protocol == TCP && field!(socket, state) == BPF_TCP_LISTEN {
        return true;
    }
    let mut caller = None;
    if let Some(flow) = flow {
        if flow.kind == kind::UNPROVEN && to_peer {
            return true;
        }
        // On any other interface, the tunnel would be a plain connection to the proxy.
        if flow.kind == kind::TUNNELLED {
            clear(flow, packet);
            return to_peer
                && field!(skb, ifindex) == config.proxy.interface
                && !config.has(flag::QUARANTINE);
        }
        if (flow.kind == kind::INBOUND && to_peer)
            || is_exempt(config, flow, packet, unrewritten)
            || approved(config, flow, packet, to_peer, unrewritten)
        {
            clear(flow, packet);
            return true;
        }
        caller = Some(&flow.caller).filter(|caller| caller.pid != 0);
    }
    // The kernel's own IPv6 sockets belong to the cgroup that made the network namespace.
    if field!(socket, type_) == SOCK_RAW {
        return packet.is_link_control();
    }
    let uid = caller.map_or_else(|| socket::owner(skb), |caller| caller.uid);
    allowed(config, to, packet.protocol, uid).is_some()
        && maps::flow_or_new(socket).map(|flow| clear(flow, packet)).is_some()
}

/// Records in the socket that this packet passed, so that the guard passes it too.
#[inline(always)]
fn clear(flow: &mut Flow, packet: &Packet) {
    copy(&mut flow.cleared, &packet.destination);
    flow.cleared_protocol = packet.protocol.into();
}

/// The proxy may send anywhere, unless a workload's NAT rule has changed the packet's destination.
#[inline(always)]
fn is_exempt(config: &Config, flow: &Flow, packet: &Packet, unrewritten: bool) -> bool {
    flow.exempt != 0
        && flow.exempt == config.proxy.pid
        && !config.has(flag::QUARANTINE)
        && (unrewritten
            || (packet.protocol != TCP && flow.sent.address == packet.destination.address))
}

/// Whether a hook's approval covers this packet. The hooks decide on the address that the workload
/// named, which a load balancer on an outer cgroup may since have replaced with a backend's.
#[inline(always)]
fn approved(
    config: &Config,
    flow: &mut Flow,
    packet: &Packet,
    to_peer: bool,
    unrewritten: bool,
) -> bool {
    if flow.was_denied != 0 || (packet.protocol != TCP && packet.protocol != UDP) {
        return false;
    }
    if !to_peer {
        // A source route replaces the destination with its first hop. Also, the hooks pass a local
        // address unchecked, although a socket that is bound to a device puts it on the wire.
        let to = &packet.destination;
        let routed = to.address.is_v4() && packet.transport != 20;
        let as_sent = flow.sent == *to || (unrewritten && !routed && !config.is_local(&to.address));
        return packet.protocol == UDP && flow.sent_generation == config.generation && as_sent;
    }
    if flow.kind != kind::DIRECT || (flow.before == packet.destination && packet.protocol == UDP) {
        return false;
    }
    if flow.generation != config.generation {
        let Some(rule) = allowed(config, &flow.dialled, packet.protocol, flow.caller.uid) else {
            return false;
        };
        (flow.generation, flow.rule) = (config.generation, rule);
    }
    true
}

/// The rule under which a packet may leave without a hook's approval. The proxy's address needs none.
#[inline(always)]
pub fn allowed(config: &Config, to: &Endpoint, protocol: u8, host_uid: u32) -> Option<Match> {
    let lookup = &mut PacketLookup { config, host_uid, rule: Match::NONE };
    let verdict = decide(Stage::Backstop, to, protocol, lookup);
    matches!(verdict, Verdict::Allow | Verdict::ProxyAddress).then_some(lookup.rule)
}

/// Reports a socket once for each set of rules.
#[inline(always)]
fn report_once(config: &Config, skb: *mut __sk_buff, socket: *mut bpf_sock, packet: &Packet) {
    let Some(flow) = maps::flow_or_new(socket) else { return };
    if flow.reported == config.generation {
        return;
    }
    flow.reported = config.generation;
    blank!(event: Event);
    copy(&mut event.caller, &flow.caller);
    if event.caller.pid == 0 {
        event.caller.uid = socket::owner(skb);
    }
    (event.source, event.destination) = (packet.source, packet.destination);
    (event.protocol, event.rule) = (packet.protocol, Match::NONE);
    report::decision(config, event, Verdict::Deny(Reason::Backstop));
}
