//! Addresses in the one form that both families share.

use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use bytemuck::{Pod, Zeroable};

/// An IPv6 address, or an IPv4 address in its mapped form. Each word is in network order.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Address(pub [u32; 4]);

const MAPPED: u32 = 0xffff_u32.to_be();

impl Address {
    pub const LOOPBACK_V4: Self = Self::v4(Ipv4Addr::LOCALHOST.to_bits().to_be());
    pub const LOOPBACK_V6: Self = Self([0, 0, 0, 1_u32.to_be()]);

    /// From an IPv4 address in network order.
    #[inline(always)]
    pub const fn v4(word: u32) -> Self {
        Self([0, 0, MAPPED, word])
    }

    #[inline(always)]
    pub const fn is_v4(&self) -> bool {
        self.0[0] | self.0[1] | (self.0[2] ^ MAPPED) == 0
    }

    #[inline(always)]
    pub const fn is_unspecified(&self) -> bool {
        self.0[0] | self.0[1] | self.0[3] == 0 && (self.0[2] == 0 || self.0[2] == MAPPED)
    }

    #[inline(always)]
    pub const fn is_link_local_v6(&self) -> bool {
        self.0[0] == 0xfe80_0000_u32.to_be()
    }

    /// Whether the kernel delivers this destination over loopback, as it does `0.0.0.0` and `::`.
    #[inline(always)]
    pub const fn is_loopback(&self) -> bool {
        let last = u32::from_be(self.0[3]);
        if self.is_v4() {
            last >> 24 == 127 || last == 0
        } else {
            self.0[0] | self.0[1] | self.0[2] == 0 && last <= 1
        }
    }
}

// Written out because the derived one calls `memcmp`, a loop that the verifier has to unroll.
impl PartialEq for Address {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        let (a, b) = (&self.0, &other.0);
        (a[0] ^ b[0]) | (a[1] ^ b[1]) | (a[2] ^ b[2]) | (a[3] ^ b[3]) == 0
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::v4(v4.to_bits().to_be()),
            IpAddr::V6(v6) => Self(bytemuck::cast(v6.octets())),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from_octets(bytemuck::cast(address.0)).to_canonical()
    }
}

/// A port in network order.
#[repr(transparent)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct Port(pub u16);

impl Port {
    pub const NONE: Self = Self(0);
    pub const DNS: Self = Self::new(53);

    #[inline(always)]
    pub const fn new(host_order: u16) -> Self {
        Self(host_order.to_be())
    }

    #[inline(always)]
    pub const fn get(self) -> u16 {
        u16::from_be(self.0)
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Endpoint {
    pub address: Address,
    pub port: Port,
    zero: u16,
}

impl Endpoint {
    pub const NONE: Self = Self::new(Address([0; 4]), Port::NONE);

    #[inline(always)]
    pub const fn new(address: Address, port: Port) -> Self {
        Self { address, port, zero: 0 }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self::new(address.ip().into(), Port::new(address.port()))
    }
}

impl From<Endpoint> for SocketAddr {
    fn from(endpoint: Endpoint) -> Self {
        Self::new(endpoint.address.into(), endpoint.port.get())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse::<IpAddr>().unwrap().into()
    }

    #[test]
    fn a_mapped_address_is_its_ipv4_address() {
        assert_eq!(address("::ffff:192.0.2.1"), address("192.0.2.1"));
        assert!(IpAddr::from(address("::ffff:192.0.2.1")).is_ipv4());
    }

    #[test]
    fn loopback_ends_at_the_edges_of_its_range() {
        for inside in ["127.0.0.0", "127.255.255.255", "0.0.0.0", "::", "::1", "::ffff:127.0.0.9"] {
            assert!(address(inside).is_loopback(), "{inside}");
        }
        for outside in ["126.255.255.255", "128.0.0.0", "0.0.0.1", "::2", "::127.0.0.1", "1::1"] {
            assert!(!address(outside).is_loopback(), "{outside}");
        }
    }
}
