//! Translates the segments of established connections, which are nearly all frames. It runs ahead of the
//! fence, so they are spared its parser, its rules and a second program.
//!
//! A connection is established once the fence has judged one of its segments under the current settings,
//! and until its first FIN. Under a deadline or a budget none is, since each segment must be judged.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{Config, TcpState, flag};

use super::super::{config_of, frame};
use super::tcp::{IN, OUT, TRANSPORT};
use super::{translate, tunnel};
use crate::abi::{NEXT, TCP_CHECKSUM};
use crate::tunnel::segment::Segment;

/// Notes that a segment of an open connection has been judged, and was allowed.
#[inline(always)]
pub fn note(tcp: &mut TcpState, config: &Config, skb: *mut __sk_buff) {
    if !config.has(flag::LIMITS) && super::judgement(skb).1 == config.generation {
        tcp.judged = config.generation;
    }
}

#[inline(always)]
pub fn is_established(tcp: &TcpState, config: &Config) -> bool {
    tcp.judged == config.generation && tcp.streams[OUT].has_fin | tcp.streams[IN].has_fin == 0
}

/// Takes a plain segment of the sandbox's. `None` if the fence must judge it.
#[inline(always)]
pub fn outbound(skb: *mut __sk_buff, segment: &mut Segment<true>) -> Option<i32> {
    let config = config_of(skb).filter(|config| config.has(flag::GATEWAY))?;
    let may_be = config.is_synthetic(&segment.destination().address)
        && !frame::has_checksum_before(skb, TRANSPORT + TCP_CHECKSUM);
    may_be.then_some(())?;
    translate::established_out(config, skb, segment)
        .or_else(|| tunnel::established_out(config, skb, segment))
}

/// Takes a plain segment for the sandbox. `None` if it needs a closer look.
#[inline(always)]
pub fn inbound(skb: *mut __sk_buff, segment: &mut Segment<true>) -> Option<i32> {
    let Some(config) = config_of(skb).filter(|config| config.has(flag::FENCED)) else {
        return Some(NEXT);
    };
    tunnel::established_in(config, skb, segment)
        .or_else(|| translate::established_in(config, skb, segment))
}
