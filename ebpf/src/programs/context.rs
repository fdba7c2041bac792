//! Reading and writing the addresses in the kernel's contexts, the same way for both families.

use core::ptr;

use aya_ebpf::bindings::{bpf_sock, bpf_sock_addr};
use aya_ebpf::cty::c_void;
use aya_ebpf::helpers::generated::bpf_ktime_get_ns;
use aya_ebpf::programs::SockAddrContext;
use culvert_ebpf::{Address, Endpoint, Port};

/// Hides a pointer's origin from the optimiser, so that it cannot keep a field's address for later.
#[inline(always)]
pub fn barrier_ptr<T>(mut pointer: *mut T) -> *mut T {
    // SAFETY: the instruction changes nothing. An empty block would make the kernel refuse the
    // program's line table.
    unsafe { core::arch::asm!("{0} = {0}", inout(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// Hides a number's origin from the optimiser, which must then check and use this very register.
/// The verifier does not follow bounds from one copy of a number to another.
#[inline(always)]
pub fn barrier(number: u64) -> u64 {
    barrier_ptr(ptr::without_provenance_mut::<u8>(number as usize)).addr() as u64
}

/// Reads a field of a context. The verifier wants each access as one load at a fixed offset, which
/// the optimiser would otherwise merge, narrow or move behind a computed pointer.
macro_rules! field {
    ($context:expr, $($path:tt)+) => {{
        let context = $crate::context::barrier_ptr($context);
        // SAFETY: the verifier checks that this program may read this field of this pointer.
        unsafe { core::ptr::read_volatile(&raw const (*context).$($path)+) }
    }};
}
pub(crate) use field;

/// Reads an IPv6 address from a context, a word at a time.
macro_rules! words {
    ($context:expr, $name:ident) => {
        culvert_ebpf::Address([
            $crate::context::field!($context, $name[0]),
            $crate::context::field!($context, $name[1]),
            $crate::context::field!($context, $name[2]),
            $crate::context::field!($context, $name[3]),
        ])
    };
}
pub(crate) use words;

/// A system call that carries a socket address. The verifier lets a hook touch only the fields of
/// its own family, so the family is fixed when the hook is compiled.
#[derive(Clone, Copy)]
pub struct Call<const V6: bool>(*mut bpf_sock_addr);

impl<const V6: bool> Call<V6> {
    #[inline(always)]
    pub fn new(context: &SockAddrContext) -> Self {
        Self(context.sock_addr)
    }

    #[inline(always)]
    pub fn raw(self) -> *mut c_void {
        self.0.cast()
    }

    #[inline(always)]
    pub fn protocol(self) -> u32 {
        field!(self.0, protocol)
    }

    #[inline(always)]
    pub fn socket(self) -> *mut bpf_sock {
        field!(self.0, __bindgen_anon_1.sk)
    }

    #[inline(always)]
    pub fn endpoint(self) -> Endpoint {
        let address =
            if V6 { words!(self.0, user_ip6) } else { Address::v4(field!(self.0, user_ip4)) };
        Endpoint::new(address, Port(field!(self.0, user_port) as u16))
    }

    #[inline(always)]
    pub fn rewrite(self, to: &Endpoint) {
        let words = &to.address.0;
        // SAFETY: every hook that uses a `Call` may write these fields.
        unsafe {
            if V6 {
                ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_ip6[0], words[0]);
                ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_ip6[1], words[1]);
                ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_ip6[2], words[2]);
                ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_ip6[3], words[3]);
            } else {
                ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_ip4, words[3]);
            }
            ptr::write_volatile(&raw mut (*barrier_ptr(self.0)).user_port, to.port.0.into());
        }
    }
}

/// The monotonic clock, in nanoseconds.
#[inline(always)]
pub fn clock() -> u64 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}
