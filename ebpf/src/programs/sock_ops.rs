//! The state changes of a TCP connection that the socket hooks cannot see.

use aya_ebpf::bindings::{
    BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB, BPF_SOCK_OPS_STATE_CB, BPF_SOCK_OPS_TCP_CONNECT_CB,
    BPF_TCP_CLOSE,
};
use aya_ebpf::macros::sock_ops;
use aya_ebpf::programs::SockOpsContext;
use culvert_ebpf::{Counter, Dial, DialKey, flag, kind};

use crate::context::{self, field};
use crate::guard::inbound;
use crate::{maps, report, tunnel};

#[sock_ops]
pub fn handshake(context: SockOpsContext) -> u32 {
    let op = field!(context.ops, op);
    let closes = op == BPF_SOCK_OPS_STATE_CB
        && field!(context.ops, __bindgen_anon_1.args[1]) == BPF_TCP_CLOSE;
    if op != BPF_SOCK_OPS_TCP_CONNECT_CB && op != BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB && !closes {
        return 1;
    }
    let socket = field!(context.ops, __bindgen_anon_2.sk);
    if socket.is_null() {
        return 1;
    }
    if closes {
        tunnel::lifecycle::end(socket, field!(context.ops, __bindgen_anon_1.args[0]));
        return 1;
    }
    let config = maps::config();
    let recorded = if op == BPF_SOCK_OPS_TCP_CONNECT_CB {
        let Some(flow) = maps::flow(socket) else { return 1 };
        tunnel::lifecycle::begin(context.ops, socket, flow.kind == kind::TUNNELLED);
        if !tunnel::confirm::begin(config, socket, flow) {
            report::count(config, Counter::InternalErrors);
        }
        if flow.kind != kind::REDIRECTED {
            return 1;
        }
        // The source port, by which the relay will know this connection, is chosen only now.
        let key = DialKey { sandbox: config.sandbox, source: context::local(socket), reserved: 0 };
        let dial = Dial { destination: flow.dialled, caller: flow.caller };
        maps::DIALS.insert(key, dial, 0).is_ok()
    } else {
        let (own, peer) = (context::local(socket), context::peer(socket));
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
