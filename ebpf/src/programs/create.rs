//! The protocol allowlist, at `socket`.

use aya_ebpf::macros::cgroup_sock;
use aya_ebpf::programs::SockContext;
use culvert_ebpf::{Event, Match, TCP, UDP, flag, reason};

use crate::context::field;
use crate::mem::blank;
use crate::{PASS, REFUSE, maps, process, report};

const SOCK_STREAM: u32 = 1;
const SOCK_DGRAM: u32 = 2;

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
    // A raw TCP socket is not a TCP connection, and MPTCP's number does not fit: both are "raw".
    let plain = protocol != TCP.into() && protocol != UDP.into();
    event.protocol = if plain { protocol.min(255) as u8 } else { 255 };
    (event.reason, event.rule) = (reason::PROTOCOL, Match::NONE);
    report::decision(config, event);
    if config.has(flag::AUDIT) { PASS } else { REFUSE }
}
