//! The state changes of a TCP connection that the socket hooks cannot see.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, BPF_SOCK_OPS_RTO_CB, BPF_SOCK_OPS_RTO_CB_FLAG,
    BPF_SOCK_OPS_STATE_CB, BPF_SOCK_OPS_TCP_CONNECT_CB, BPF_TCP_CLOSE, BPF_TCP_SYN_SENT, bpf_sock,
    bpf_sock_ops,
};
use aya_ebpf::macros::sock_ops;
use aya_ebpf::programs::SockOpsContext;
use culvert_ebpf::{
    Config, Counter, Dial, DialKey, Event, Match, Reason, TCP, Verdict, flag, kind, syn_ack,
};

use crate::context::field;
use crate::guard::inbound;
use crate::mem::{blank, copy};
use crate::{maps, named, report, socket, tunnel};

/// How often a SYN to the relay is sent again before its connection is aborted.
const MAX_SYN_RETRIES: u32 = 2;

#[sock_ops]
pub fn handshake(context: SockOpsContext) -> u32 {
    let op = field!(context.ops, op);
    let changes = op == BPF_SOCK_OPS_STATE_CB;
    let stalls = op == BPF_SOCK_OPS_RTO_CB
        && field!(context.ops, state) == BPF_TCP_SYN_SENT
        && field!(context.ops, __bindgen_anon_1.args[0]) >= 1;
    let opens = op == BPF_SOCK_OPS_TCP_CONNECT_CB || op == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB;
    if !opens && !changes && !stalls {
        return 1;
    }
    let socket = field!(context.ops, __bindgen_anon_2.sk);
    if socket.is_null() {
        return 1;
    }
    if changes {
        if field!(context.ops, __bindgen_anon_1.args[1]) == BPF_TCP_CLOSE {
            tunnel::lifecycle::end(socket, field!(context.ops, __bindgen_anon_1.args[0]));
        }
        named::lifecycle::on_state(context.ops, socket);
        return 1;
    }
    let config = maps::config();
    if stalls {
        named::lifecycle::on_lost_syn(socket);
        if field!(context.ops, __bindgen_anon_1.args[0]) >= MAX_SYN_RETRIES {
            give_up(config, context.ops, socket);
        }
        return 1;
    }
    let recorded = if op == BPF_SOCK_OPS_TCP_CONNECT_CB {
        let Some(flow) = maps::flow(socket) else { return 1 };
        tunnel::lifecycle::begin(context.ops, socket, flow.kind == kind::TUNNELLED);
        if !tunnel::confirm::begin(config, socket, flow) {
            report::count(config, Counter::InternalErrors);
        }
        if matches!(flow.kind, kind::NAMED | kind::AWAITS_HELLO) {
            named::lifecycle::begin(context.ops, socket);
        }
        if flow.kind != kind::REDIRECTED {
            return 1;
        }
        socket::subscribe(context.ops, BPF_SOCK_OPS_RTO_CB_FLAG);
        // The source port, by which the relay will know this connection, is chosen only now.
        let key = DialKey { sandbox: config.sandbox, source: socket::local(socket), reserved: 0 };
        let dial = Dial { destination: flow.dialled, caller: flow.caller };
        maps::DIALS.insert(key, dial, 0).is_ok()
    } else {
        let (own, peer) = (socket::local(socket), socket::peer(socket));
        // Replies over loopback pass without a mark.
        if peer.address.is_loopback() {
            return 1;
        }
        // A fence needs the entry of the inbound SYN for as long as the connection lasts, and
        // `confirm` would remove it.
        let needs_proof = config.flags & (flag::GUARDED | flag::FENCED) == flag::GUARDED;
        let proven = !needs_proof || inbound::confirm(config, &own, &peer);
        let mark = if proven { kind::INBOUND } else { kind::UNPROVEN };
        maps::flow_or_new(socket).map(|flow| flow.kind = mark).is_some()
    };
    if !recorded {
        report::count(config, Counter::InternalErrors);
    }
    1
}

/// Ends a connection to the relay whose handshake is being dropped, as by a firewall on loopback, a
/// socket filter or `IP_MINTTL`. It would otherwise wait for minutes, and the relay would never know.
#[inline(always)]
fn give_up(config: &Config, ops: *mut bpf_sock_ops, socket: *mut bpf_sock) {
    let Some(flow) = maps::flow(socket).filter(|flow| flow.kind == kind::REDIRECTED) else {
        return;
    };
    // Under `proxy.confirm` the relay has this connection, and waits for the proxy's answer.
    if tunnel::confirm::of(socket).is_some_and(|kept| kept.state == syn_ack::HELD) {
        return;
    }
    if core::mem::replace(&mut flow.reported, config.generation) != config.generation {
        blank!(event: Event);
        copy(&mut event.caller, &flow.caller);
        copy(&mut event.destination, &flow.dialled);
        (event.protocol, event.rule) = (TCP, Match::NONE);
        report::decision(config, event, Verdict::Deny(Reason::Unanswered));
    }
    report::abort(config, socket, socket::cookie(ops));
}
