//! Translates the segments of an open tunnel, and counts their bytes.

use core::ptr;
use core::sync::atomic::{Ordering, compiler_fence};

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{Config, Counter, GatewayTunnel, phase};

use super::super::established::is_established;
use super::super::tcp::{self, DESTINATION, IN, OUT, SOURCE};
use super::ports::{find_by_port, is_for, key};
use crate::abi::{ACCEPT, DROP, NEXT};
use crate::context::field;
use crate::maps::GATEWAY_TUNNELS;
use crate::packet::store;
use crate::report;
use crate::tunnel::advance;
use crate::tunnel::segment::Segment;

/// `None` unless the segment's connection is an established tunnel that got its first choice of port.
#[inline(always)]
pub fn established_out(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
) -> Option<i32> {
    let entry = GATEWAY_TUNNELS.of(config)?.find(key(segment, 0))?;
    (is_for(entry, segment) && is_established(&entry.tcp, config)).then_some(())?;
    tcp::follow::<OUT>(&mut entry.tcp, segment);
    Some(send_to_proxy(skb, segment, entry))
}

/// Counts a segment of the sandbox's, and makes it one of the connection that the proxy knows.
#[inline(always)]
pub fn send_to_proxy(
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> i32 {
    // The map reuses an entry's memory at once, so these are read before the entry is checked again.
    let (port, offset) = (entry.port, entry.offset);
    let (proxy, proxy_port) = (entry.tunnel.proxy.address.0[3], entry.tunnel.proxy.port);
    compiler_fence(Ordering::SeqCst);
    if field!(ptr::from_mut(entry), tunnel.phase) != phase::OPEN {
        return DROP;
    }
    segment.set_sequence(skb, segment.sequence().wrapping_add(offset));
    segment.set_ports(skb, [port, proxy_port]);
    let (tunnel, end) = (&mut entry.tunnel, segment.sequence().wrapping_add(segment.length));
    // A sandbox that skips sequence numbers has not sent the bytes between them.
    let fresh = advance(&mut tunnel.sent_to, end, segment.length).min(segment.length.into());
    tunnel.sent += fresh;
    report::add(tunnel.slot, Counter::BytesSent, fresh);
    let dialled = segment.destination().address.0[3];
    let is_written = tcp::replace_address(skb, DESTINATION, dialled, proxy)
        && store(skb, 0, &entry.tcp.ethernet, 12);
    if is_written { NEXT } else { DROP }
}

/// `None` unless the segment's connection is an established tunnel.
#[inline(always)]
pub fn established_in(
    config: &Config,
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
) -> Option<i32> {
    let entry = find_by_port(config, (&segment.source(), &segment.destination()))?.1?;
    is_established(&entry.tcp, config).then(|| send_to_sandbox(skb, segment, entry).0)
}

/// Counts a segment of the proxy's, and makes it one of the connection that the sandbox knows. With the
/// action comes whether both FINs are now acknowledged.
#[inline(always)]
pub fn send_to_sandbox(
    skb: *mut __sk_buff,
    segment: &mut Segment<true>,
    entry: &mut GatewayTunnel,
) -> (i32, bool) {
    let tunnel = &mut entry.tunnel;
    segment.shift_acknowledgements(skb, entry.offset.wrapping_neg());
    segment.set_ports(skb, [tunnel.destination.port, tunnel.source.port]);
    let end = segment.sequence().wrapping_add(segment.length);
    let fresh = advance(&mut tunnel.received_to, end, segment.length);
    tunnel.received += fresh;
    report::add(tunnel.slot, Counter::BytesReceived, fresh);
    let (proxy, dialled) = (tunnel.proxy.address.0[3], tunnel.destination.address.0[3]);
    let is_written = tcp::replace_address(skb, SOURCE, proxy, dialled);
    // The CNI's programs know the proxy's address, and might drop this one as a stray.
    (if is_written { ACCEPT } else { DROP }, tcp::follow::<IN>(&mut entry.tcp, segment))
}
