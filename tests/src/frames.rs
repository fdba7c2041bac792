//! Ethernet frames, written whole as a packet socket sends them.

use std::net::{IpAddr, SocketAddr};

pub const SYN: u8 = 2;
pub const ACK: u8 = 16;

const TCP: u8 = 6;
const UDP: u8 = 17;

/// An IP packet with valid checksums.
#[derive(Clone, Debug)]
pub struct Forgery {
    from: IpAddr,
    to: IpAddr,
    protocol: u8,
    hops: u8,
    body: Vec<u8>,
}

impl Forgery {
    pub fn udp(from: SocketAddr, to: SocketAddr, data: &[u8]) -> Self {
        let header = [from.port(), to.port(), 8 + data.len() as u16, 0].map(u16::to_be_bytes);
        Self::new(from.ip(), to.ip(), UDP, [&header.concat(), data].concat(), 6)
    }

    pub fn tcp(from: SocketAddr, to: SocketAddr, flags: u8, data: &[u8]) -> Self {
        Self::numbered(from, to, flags, 1, data)
    }

    /// A TCP segment with this sequence number.
    pub fn numbered(from: SocketAddr, to: SocketAddr, flags: u8, number: u32, data: &[u8]) -> Self {
        let (high, low, control) =
            ((number >> 16) as u16, number as u16, 0x5000 | u16::from(flags));
        let header = [from.port(), to.port(), high, low, 0, 0, control, 0xffff, 0, 0];
        let body = [&header.map(u16::to_be_bytes).concat(), data].concat();
        Self::new(from.ip(), to.ip(), TCP, body, 16)
    }

    /// An ICMPv6 neighbour advertisement, with `data` where its target belongs.
    pub fn advertisement(from: IpAddr, to: IpAddr, data: &[u8]) -> Self {
        let body = [&[136, 0, 0, 0, 0, 0, 0, 0], data].concat();
        Self { hops: 255, ..Self::new(from, to, 58, body, 2) }
    }

    fn new(from: IpAddr, to: IpAddr, protocol: u8, mut body: Vec<u8>, checksum_at: usize) -> Self {
        let rest = [0, protocol, (body.len() >> 8) as u8, body.len() as u8];
        let sum = checksum(&[&octets(from)[..], &octets(to), &rest, &body].concat());
        body[checksum_at..checksum_at + 2].copy_from_slice(&sum);
        Self { from, to, protocol, hops: 64, body }
    }

    /// The frame, for the interface with the hardware address `next_hop`.
    pub fn frame(&self, next_hop: [u8; 6]) -> Vec<u8> {
        let (addresses, length) = ([octets(self.from), octets(self.to)].concat(), self.body.len());
        let header = if self.to.is_ipv4() {
            let [high, low] = (20 + length as u16).to_be_bytes();
            let fixed = [0x45, 0, high, low, 0, 1, 0, 0, self.hops, self.protocol];
            let sum = checksum(&[&fixed[..], &addresses].concat());
            [&[0x08, 0x00][..], &fixed, &sum, &addresses].concat()
        } else {
            let [high, low] = (length as u16).to_be_bytes();
            [&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, self.protocol, self.hops][..], &addresses]
                .concat()
        };
        [&next_hop[..], &[2, 0, 0, 0, 0, 0xff], &header, &self.body].concat()
    }
}

/// The same frame with an 802.1Q tag for VLAN 0, which a receiver takes off and ignores.
pub fn tagged(frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, 0], &frame[12..]].concat()
}

/// The hardware address of an interface.
pub fn hardware_address(network: &crate::Namespace, name: &str) -> anyhow::Result<[u8; 6]> {
    let listed = network.enter(|| Ok(nix::ifaddrs::getifaddrs()?.collect::<Vec<_>>()))?;
    let mut named = listed.iter().filter(|one| one.interface_name == name);
    let found = named.find_map(|one| one.address?.as_link_addr()?.addr());
    found.ok_or_else(|| anyhow::anyhow!("{name} has no hardware address"))
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(v4) => v4.octets().into(),
        IpAddr::V6(v6) => v6.octets().into(),
    }
}

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(pair.get(1).copied().unwrap_or(0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    (0xffff - (sum % 0xffff) as u16).to_be_bytes()
}
