//! The protocol allowlist, at `socket`.

use aya_ebpf::macros::cgroup_sock;
use aya_ebpf::programs::SockContext;
use culvert_ebpf::{Event, Match, Reason, TCP, UDP, Verdict, flag};

use crate::abi::{PASS, REFUSE, SOCK_DGRAM, SOCK_STREAM};
use crate::context::field;
use crate::mem::blank;
use crate::{maps, process, report};

/// Only TCP and UDP pass the address hooks, so no other kind of socket may exist.
#[cgroup_sock(sock_create)]
pub fn create(context: SockContext) -> i32 {
    let (kind, protocol) = (field!(context.sock, type_), field!(context.sock, protocol));
    if (kind, protocol) == (SOCK_STREAM, TCP.into()) || (kind, protocol) == (SOCK_DGRAM, UDP.into())
    {
        return PASS;
    }
    let config = maps::config();
    blank!(event: Event);
    if process::identify(config, &mut event.caller) && !config.has(flag::QUARANTINE) {
        if let Some(flow) = maps::flow_or_new(context.sock) {
            flow.exempt = event.caller.pid;
        }
        return PASS;
    }
    // A raw TCP socket is not a TCP connection, and MPTCP's number does not fit in a byte. Both are
    // reported as protocol 255, which is IPPROTO_RAW.
    let is_other = protocol != TCP.into() && protocol != UDP.into();
    event.protocol = if is_other { protocol.min(255) as u8 } else { 255 };
    event.rule = Match::NONE;
    report::decision(config, event, Verdict::Deny(Reason::Protocol));
    if config.has(flag::AUDIT) { PASS } else { REFUSE }
}
