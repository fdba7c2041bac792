//! A connection that went direct under its name: its events and counters, failover, and approval.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_RTO_CB_FLAG, BPF_SOCK_OPS_STATE_CB_FLAG, BPF_TCP_CLOSE, BPF_TCP_CLOSE_WAIT,
    BPF_TCP_CLOSING, BPF_TCP_ESTABLISHED, BPF_TCP_FIN_WAIT2, BPF_TCP_LAST_ACK, bpf_sock,
    bpf_sock_ops,
};
use culvert_ebpf::{
    Approval, Config, Counter, Failover, Flow, HostKey, NamedFlow, clause, named, request,
};

use crate::context::{clock, field};
use crate::{maps, report, socket};

/// Runs just before the SYN of a socket that the hook sent to a name's real address.
#[inline(always)]
pub fn begin(ops: *mut bpf_sock_ops, socket: *mut bpf_sock) {
    let Some(flow) = maps::NAMED_FLOWS.of(socket) else { return };
    (flow.source, flow.peer) = (socket::local(socket), socket::peer(socket));
    (flow.interface, flow.state) = (field!(socket, bound_dev_if), named::CONNECTING);
    flow.socket = socket::cookie(ops);
    socket::subscribe(ops, BPF_SOCK_OPS_STATE_CB_FLAG | BPF_SOCK_OPS_RTO_CB_FLAG);
}

/// Runs when any socket that asked for it changes its TCP state.
#[inline(always)]
pub fn on_state(ops: *mut bpf_sock_ops, socket: *mut bpf_sock) {
    let Some(flow) = maps::NAMED_FLOWS.of(socket) else { return };
    let new = field!(ops, __bindgen_anon_1.args[1]);
    match (flow.state, new) {
        (named::CONNECTING, BPF_TCP_ESTABLISHED) => flow.state = named::OPEN,
        (named::CONNECTING, BPF_TCP_CLOSE) => {
            let is_answered = field!(ops, segs_in) != 0;
            flow.state = if is_answered { named::REFUSED } else { named::UNANSWERED };
            fail_over(flow);
        }
        (named::OPEN, BPF_TCP_FIN_WAIT2) => return flow.received = field!(ops, bytes_received),
        (named::OPEN, BPF_TCP_CLOSE) => end(ops, flow),
        _ => return,
    }
    // The check of its ClientHello reports a connection that has not passed it.
    let awaits_hello = flow.flags as u16 & (clause::TLS | clause::HELLO_PASSED) == clause::TLS;
    if awaits_hello && !matches!(flow.state, named::REFUSED | named::UNANSWERED) {
        return;
    }
    report::send(flow.slot, flow, false);
}

/// Makes the next dial to this address and port try the name's next real address.
#[inline(always)]
pub fn fail_over(flow: &NamedFlow) {
    let key = HostKey { sandbox: flow.sandbox, address: flow.dialled.address };
    if let Some(name) = maps::NAMES.get_mut(&key) {
        name.failover = Failover { port: flow.dialled.port, index: flow.index as u16 + 1 };
    }
}

/// Counts the bytes. The kernel's figures also count the SYN that was sent, and each FIN.
#[inline(always)]
fn end(ops: *mut bpf_sock_ops, flow: &mut NamedFlow) {
    let old = field!(ops, __bindgen_anon_1.args[0]);
    let (acknowledged, received) = (field!(ops, bytes_acked), field!(ops, bytes_received));
    let (is_clean, has_peers_fin) = match old {
        // A socket whose owner has closed it leaves this state without waiting for the FIN.
        BPF_TCP_FIN_WAIT2 => (true, received != flow.received),
        BPF_TCP_LAST_ACK | BPF_TCP_CLOSING => (field!(ops, snd_una) == field!(ops, snd_nxt), true),
        _ => (false, old == BPF_TCP_CLOSE_WAIT),
    };
    flow.sent = acknowledged.saturating_sub(1 + u64::from(is_clean));
    flow.received = received.saturating_sub(has_peers_fin.into());
    let is_reset = old == BPF_TCP_ESTABLISHED || old == BPF_TCP_CLOSE_WAIT;
    flow.state = if is_reset { named::BROKEN } else { named::CLOSED };
    flow.ended = clock();
    report::add(flow.slot, Counter::BytesSent, flow.sent);
    report::add(flow.slot, Counter::BytesReceived, flow.received);
}

/// Runs when a second SYN has had no answer. A client would wait for minutes before it tried the
/// name's next address, so the agent is asked to end this attempt.
#[inline(always)]
pub fn on_lost_syn(socket: *mut bpf_sock) {
    if let Some(flow) = maps::NAMED_FLOWS.of(socket)
        && flow.state == named::CONNECTING
        && flow.later != 0
    {
        fail_over(flow);
        ask(flow, request::ABORT);
    }
}

/// Whether the current settings allow a connection. Only the agent can tell after a change, and it
/// approves each open connection before it makes one. One that it missed asks here, and waits.
#[inline(always)]
pub fn is_approved(config: &Config, socket: *mut bpf_sock, flow: &mut Flow) -> bool {
    if flow.generation == config.generation {
        return true;
    }
    let is_approved = maps::NAMED_FLOWS.of(socket).is_some_and(|named| has_approval(config, named));
    if is_approved {
        flow.generation = config.generation;
    }
    is_approved
}

/// Asks for the approval if there is none.
#[inline(always)]
pub fn has_approval(config: &Config, named: &mut NamedFlow) -> bool {
    let approval = Approval { socket: named.socket, generation: config.generation.into() };
    let Some(rule) = maps::APPROVALS.get(&approval) else {
        ask(named, request::APPROVE);
        return false;
    };
    (named.ruleset, named.rule) = (config.ruleset, *rule);
    true
}

#[inline(always)]
fn ask(flow: &mut NamedFlow, request: u32) {
    flow.request = request;
    report::send(flow.slot, flow, true);
    flow.request = request::NONE;
}
