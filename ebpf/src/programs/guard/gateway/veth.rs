//! The two programs on a gateway's veth.

use aya_ebpf::EbpfContext;
use aya_ebpf::bindings::{__sk_buff, BPF_F_INGRESS, BPF_F_MARK_MANGLED_0, bpf_sock};
use aya_ebpf::helpers::generated::{
    bpf_l4_csum_replace, bpf_sk_assign, bpf_sk_fullsock, bpf_skb_change_type,
};
use aya_ebpf::macros::classifier;
use aya_ebpf::programs::TcContext;
use culvert_ebpf::{Address, Config, Endpoint, GATEWAY_PORT, Port, ResetRequest, TCP, UDP};

use super::super::frame::{self, Frame};
use super::super::key_of;
use super::{confirm, tcp, translate, tunnel};
use crate::abi::{ACCEPT, CURRENT_NETNS, DROP, SYN, UDP_CHECKSUM, UDP_HEADER};
use crate::context::field;
use crate::maps::{self, GATEWAY_FLOWS, GATEWAY_TUNNELS, GATEWAYS, INTERFACES};
use crate::mem::blank;
use crate::packet::{Packet, load, store};
use crate::socket;

const PACKET_HOST: u32 = 0;

/// Runs inside the gateway. It gives a packet that belongs to no socket to the listener.
#[classifier]
pub fn gateway_ingress(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    blank!(frame: Frame);
    // SAFETY: the helper takes this program's context. Frames keep the Ethernet addresses of their
    // first link, and would otherwise be dropped as another host's.
    if !frame.read_ethernet(skb) || unsafe { bpf_skb_change_type(skb, PACKET_HOST) } != 0 {
        return DROP;
    }
    let Packet { source, destination, protocol, .. } = &frame.packet;
    if !matches!(*protocol, TCP | UDP)
        || socket::exists(skb, (source, destination), *protocol, CURRENT_NETNS)
    {
        return ACCEPT;
    }
    let is_v4 = destination.address.is_v4();
    let loopback = if is_v4 { Address::LOOPBACK_V4 } else { Address::LOOPBACK_V6 };
    let listener = Endpoint::new(loopback, GATEWAY_PORT);
    let socket = socket::find(skb, (source, &listener), *protocol, CURRENT_NETNS);
    if socket.is_null() {
        return DROP;
    }
    // SAFETY: `socket` is a reference that the look-up took.
    let outcome = unsafe { bpf_sk_assign(skb.cast(), socket.cast(), 0) };
    socket::release(socket);
    if outcome == 0 { ACCEPT } else { DROP }
}

/// Runs on the node's end of the gateway's veth. No frame goes on from here to the node itself.
#[classifier]
#[inline(always)]
pub fn gateway_egress(context: TcContext) -> i32 {
    let skb = context.as_ptr().cast::<__sk_buff>();
    let mut key = key_of(skb);
    let Some(link) = GATEWAYS.get(&key).map(|entry| entry.peer) else { return DROP };
    key.index = link.into();
    let Some(gateway) = GATEWAYS.get_mut(&key) else { return DROP };
    blank!(frame: Frame);
    if !frame.read_ethernet(skb) || !matches!(frame.packet.protocol, TCP | UDP) {
        return DROP;
    }
    let from = &frame.packet.source;
    // The kernel sends resets and the ACKs of TIME-WAIT with no socket.
    let is_socketless = frame.empty != 0 && frame.tcp_flags & SYN == 0;
    if is_dialled(skb) || is_socketless && from.address == *gateway.address_for(&from.address) {
        let is_addressed = frame::address(skb, &gateway.ethernet);
        return if is_addressed { frame::send_on(link, BPF_F_INGRESS) } else { DROP };
    }
    if frame.packet.protocol == UDP {
        if from.port != GATEWAY_PORT {
            return INTERFACES
                .get(&key)
                .and_then(|config| reset(config, skb, link))
                .unwrap_or(DROP);
        }
        if !send_from_dns_port(skb, frame) {
            return DROP;
        }
    } else if from.port != Port::DNS
        && let Some(table) = INTERFACES.get(&key).and_then(|config| GATEWAY_FLOWS.of(config))
        && let Some(action) = confirm::on_reply(table, (skb, frame))
    {
        return action;
    }
    frame::send_back(skb, link, &gateway.ethernet)
}

/// Carries out a [`ResetRequest`], which is any datagram that is neither a look-up nor a DNS answer.
#[inline(always)]
fn reset(config: &Config, skb: *mut __sk_buff, link: u32) -> Option<i32> {
    blank!(request: ResetRequest);
    load(skb, tcp::TRANSPORT + UDP_HEADER, request).then_some(())?;
    Some(match request.tunnel {
        0 => translate::reset(GATEWAY_FLOWS.of(config)?, skb, link, request),
        _ => tunnel::reset(GATEWAY_TUNNELS.of(config)?, skb, link, request),
    })
}

/// Whether the packet's socket is one that the agent has connected. It marks each of those.
#[inline(always)]
fn is_dialled(skb: *mut __sk_buff) -> bool {
    let sender = field!(skb, __bindgen_anon_2.sk);
    if sender.is_null() {
        return false;
    }
    // SAFETY: `sender` is this packet's socket.
    let socket: *mut bpf_sock = unsafe { bpf_sk_fullsock(sender) };
    !socket.is_null() && maps::flow(socket).is_some()
}

/// The agent has no capability to bind port 53, from which the sandbox expects its answers.
#[inline(always)]
fn send_from_dns_port(skb: *mut __sk_buff, frame: &Frame) -> bool {
    let (at, old, new) = (u32::from(frame.packet.transport), frame.packet.source.port, Port::DNS);
    let flags = u64::from(BPF_F_MARK_MANGLED_0 | 2);
    store(skb, at, &new, 2)
        // SAFETY: the helper checks its bounds.
        && unsafe { bpf_l4_csum_replace(skb, at + UDP_CHECKSUM, old.0.into(), new.0.into(), flags) } == 0
}
