//! Finding sockets, and reading what the kernel knows about them.

use aya_ebpf::bindings::{__sk_buff, bpf_sock, bpf_sock_ops};
use aya_ebpf::helpers::generated::{
    bpf_get_socket_cookie, bpf_get_socket_uid, bpf_sk_fullsock, bpf_sk_lookup_udp, bpf_sk_release,
    bpf_skc_lookup_tcp, bpf_sock_ops_cb_flags_set,
};
use culvert_ebpf::{Address, Endpoint, Port, TCP};

use crate::abi::AF_INET;
use crate::context::{field, words};
use crate::mem::{blank, copy};

/// The packet's socket. It is null if the kernel replies by itself, as with a SYN-ACK or in TIME-WAIT.
#[inline(always)]
pub fn of(skb: *mut __sk_buff) -> *mut bpf_sock {
    let common = field!(skb, __bindgen_anon_2.sk);
    // SAFETY: `common` is this packet's socket.
    if common.is_null() { common } else { unsafe { bpf_sk_fullsock(common) } }
}

/// The socket that would receive a packet between two ends, or null. The caller must [`release`] it.
#[inline(always)]
pub fn find<C>(
    context: *mut C,
    (from, to): (&Endpoint, &Endpoint),
    protocol: u8,
    netns: u64,
) -> *mut bpf_sock {
    blank!(tuple: [u32; 9]);
    let ([a, b, c, d], [e, f, g, h]) = (from.address.0, to.address.0);
    let ports = bytemuck::cast([from.port, to.port]);
    let size = if to.address.is_v4() {
        (tuple[0], tuple[1], tuple[2]) = (d, h, ports);
        12
    } else {
        copy(tuple, &[a, b, c, d, e, f, g, h, ports]);
        36
    };
    // SAFETY: `tuple` is a `bpf_sock_tuple` of this size, and the verifier checks `context`.
    unsafe {
        match protocol {
            TCP => bpf_skc_lookup_tcp(context.cast(), tuple.as_mut_ptr().cast(), size, netns, 0),
            _ => bpf_sk_lookup_udp(context.cast(), tuple.as_mut_ptr().cast(), size, netns, 0),
        }
    }
}

#[inline(always)]
pub fn exists<C>(context: *mut C, ends: (&Endpoint, &Endpoint), protocol: u8, netns: u64) -> bool {
    release(find(context, ends, protocol, netns))
}

/// Gives back the reference that a look-up took. False if that found no socket.
#[inline(always)]
pub fn release(socket: *mut bpf_sock) -> bool {
    if socket.is_null() {
        return false;
    }
    // SAFETY: the verifier checks that the program holds this reference.
    unsafe { bpf_sk_release(socket.cast()) };
    true
}

/// Where a socket is connected to. The port is zero if it is not.
#[inline(always)]
pub fn peer(socket: *mut bpf_sock) -> Endpoint {
    let (v4, v6) = (field!(socket, dst_ip4), words!(socket, dst_ip6));
    let address = if field!(socket, family) == AF_INET { Address::v4(v4) } else { v6 };
    Endpoint::new(address, Port(field!(socket, dst_port)))
}

/// A socket's own address.
#[inline(always)]
pub fn local(socket: *mut bpf_sock) -> Endpoint {
    let (v4, v6) = (field!(socket, src_ip4), words!(socket, src_ip6));
    let address = if field!(socket, family) == AF_INET { Address::v4(v4) } else { v6 };
    Endpoint::new(address, Port::new(field!(socket, src_port) as u16))
}

/// The kernel's id for the socket of a program's context.
#[inline(always)]
pub fn cookie<C>(context: *mut C) -> u64 {
    // SAFETY: the verifier checks `context`.
    unsafe { bpf_get_socket_cookie(context.cast()) }
}

/// The host UID that owns a packet's socket.
#[inline(always)]
pub fn owner(skb: *mut __sk_buff) -> u32 {
    // SAFETY: the helper takes this program's context.
    unsafe { bpf_get_socket_uid(skb) }
}

/// Has the kernel call [`crate::sock_ops`] for more of a socket's events.
#[inline(always)]
pub fn subscribe(ops: *mut bpf_sock_ops, callbacks: u32) {
    let flags = field!(ops, bpf_sock_ops_cb_flags) | callbacks;
    // SAFETY: the helper takes this program's context.
    unsafe { bpf_sock_ops_cb_flags_set(ops, flags as i32) };
}
