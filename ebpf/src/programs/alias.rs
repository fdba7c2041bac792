//! `getpeername`, `getsockname` and `recvmsg`: hiding the agent from both ends.
//!
//! The workload sees the address that it dialled, and the sandbox's address as its own. The proxy sees
//! the workload's socket in place of the relay's, so its look-up in `/proc/net/tcp` finds the process
//! that really called.

use aya_ebpf::macros::cgroup_sock_addr;
use aya_ebpf::programs::SockAddrContext;
use culvert_ebpf::{Endpoint, Port, TCP, kind};

use crate::abi::{CURRENT_NETNS, PASS};
use crate::context::{Call, field};
use crate::{maps, socket};

macro_rules! hooks {
    ($($name:ident: $($step:ident::<$($flag:literal),+>),+;)+) => {$(
        #[cgroup_sock_addr($name)]
        pub fn $name(context: SockAddrContext) -> i32 {
            $($step::<$($flag),+>(Call::new(&context));)+
            PASS
        }
    )+};
}

hooks! {
    recvmsg4: show_dialled::<false>;
    recvmsg6: show_dialled::<true>;
    getpeername4: show_dialled::<false>, show_caller::<false, true>;
    getpeername6: show_dialled::<true>, show_caller::<true, true>;
    getsockname4: show_source::<false>, show_caller::<false, false>;
    getsockname6: show_source::<true>, show_caller::<true, false>;
}

#[inline(always)]
fn show_dialled<const V6: bool>(call: Call<V6>) {
    if let Some(flow) = maps::flow(call.socket())
        // A load balancer on an outer cgroup may have replaced the address of a tunnel's proxy.
        && (matches!(flow.kind, kind::NAMED | kind::AWAITS_HELLO | kind::TUNNELLED)
            || flow.kind == kind::REDIRECTED && flow.via == call.endpoint())
    {
        call.rewrite(&flow.dialled);
    }
}

/// Shows the sandbox's address in place of the loopback address that a redirect gave the socket.
/// Protocols tell their peers this address. The proxy and `/proc/net/tcp` still have the real one.
#[inline(always)]
fn show_source<const V6: bool>(call: Call<V6>) {
    let real = call.endpoint();
    if real.address.is_loopback()
        && let Some(flow) = maps::flow(call.socket())
        && (flow.kind == kind::REDIRECTED || flow.kind == kind::TUNNELLED)
        && flow.via == socket::peer(call.socket())
        && !flow.dialled.address.is_loopback()
        && let Some(own) = maps::config().source_for(&flow.dialled.address)
        && (V6 || own.is_v4())
    {
        call.rewrite(&Endpoint::new(*own, real.port));
    }
}

/// On a socket that the proxy accepted, finds the socket at the other end. Only the agent can have
/// marked that one as an alias, so a workload cannot pose as another process.
#[inline(always)]
fn show_caller<const V6: bool, const PEER: bool>(call: Call<V6>) {
    let socket = call.socket();
    let port = Port::new(field!(socket, src_port) as u16);
    if port != maps::config().proxy.address.port || call.protocol() != TCP.into() {
        return;
    }
    let ends = (&socket::local(socket), &socket::peer(socket));
    let relay = socket::find(call.raw(), ends, TCP, CURRENT_NETNS);
    if relay.is_null() {
        return;
    }
    if let Some(alias) = maps::flow(relay)
        && alias.kind == kind::ALIAS
    {
        let shown: &Endpoint = if PEER { &alias.dialled } else { &alias.via };
        if V6 || shown.address.is_v4() {
            call.rewrite(shown);
        }
    }
    socket::release(relay);
}
