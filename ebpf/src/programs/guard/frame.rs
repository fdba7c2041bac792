//! Parses the headers of a frame for the guard. Every byte of it may be forged.

use aya_ebpf::bindings::__sk_buff;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{Port, TCP};

use crate::abi::{ACK, ETH_HLEN, ETH_P_IP, ETH_P_IPV6, FIN, ICMPV6, IPV6_FRAGMENT, RST, SYN};
use crate::context::field;
use crate::packet::{Packet, load};

/// Values of [`Frame::part`].
pub mod part {
    pub const WHOLE: u8 = 0;
    pub const FIRST: u8 = 1;
    /// A fragment that has no ports.
    pub const LATER: u8 = 2;
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Frame {
    /// Its protocol and ports are those behind an IPv6 fragment header.
    pub packet: Packet,
    /// The id of a fragment's datagram.
    pub datagram: [Port; 2],
    pub part: u8,
    pub tcp_flags: u8,
    /// One for a TCP segment with nothing behind its header.
    pub empty: u8,
    /// One if [`Frame::read_ethernet`] succeeded.
    pub is_ip: u8,
}

/// Reads the type from the frame's own bytes, because a packet socket chooses `skb->protocol`.
#[inline(always)]
pub fn ether_type(skb: *mut __sk_buff) -> u16 {
    let mut kind = 0_u16;
    if field!(skb, vlan_present) == 0 && load(skb, 12, &mut kind) { u16::from_be(kind) } else { 0 }
}

impl Frame {
    /// False unless this is IP in plain Ethernet.
    #[inline(always)]
    pub fn read_ethernet(&mut self, skb: *mut __sk_buff) -> bool {
        let kind = ether_type(skb);
        (kind == ETH_P_IP || kind == ETH_P_IPV6)
            && self.read(skb, ETH_HLEN)
            && self.packet.destination.address.is_v4() == (kind == ETH_P_IP)
    }

    /// False if it is cut short, or has IPv4 options, which can name another destination.
    #[inline(always)]
    pub fn read(&mut self, skb: *mut __sk_buff, start: u32) -> bool {
        let mut has_ports = self.packet.read(skb, start);
        let mut transport = u32::from(self.packet.transport);
        let mut words = [0_u16; 4];
        let (mut offset, mut more) = (0, 0);
        if transport == 0 {
            return false;
        } else if self.packet.destination.address.is_v4() {
            if transport != start + 20 || !load(skb, start, &mut words) {
                return false;
            }
            (offset, more) = (words[3] & 0x1fff_u16.to_be(), words[3] & 0x2000_u16.to_be());
            self.datagram = [Port(words[2]), Port(self.packet.protocol.into())];
        } else if self.packet.protocol == IPV6_FRAGMENT {
            if !load(skb, transport, &mut words) {
                return false;
            }
            (offset, more) = (words[1] & 0xfff8_u16.to_be(), 1);
            self.datagram = [Port(words[2]), Port(words[3])];
            self.packet.protocol = words[0].to_ne_bytes()[0];
            transport += 8;
            has_ports = load(skb, transport, &mut words);
            (self.packet.source.port, self.packet.destination.port) =
                (Port(words[0]), Port(words[1]));
        }
        if offset != 0 {
            self.part = part::LATER;
            (self.packet.source.port, self.packet.destination.port) = (Port::NONE, Port::NONE);
            return true;
        }
        self.part = if more == 0 { part::WHOLE } else { part::FIRST };
        if self.packet.protocol == TCP {
            let mut bytes = [0_u8; 2];
            has_ports &= load(skb, transport + 12, &mut bytes);
            self.tcp_flags = bytes[1] & (FIN | SYN | RST | ACK);
            let end = transport + u32::from(bytes[0] >> 4) * 4;
            self.empty = (more == 0 && field!(skb, len) <= end).into();
        }
        has_ports
    }

    /// Whether this opens a TCP connection.
    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.tcp_flags & (SYN | ACK) == SYN
    }

    /// Meaningful only for ICMP and ICMPv6, whose type is where a source port would begin.
    #[inline(always)]
    pub fn icmp_type(&self) -> u8 {
        self.packet.source.port.0.to_ne_bytes()[0]
    }

    /// A router or neighbour solicitation, or a neighbour advertisement, that no router passed on.
    #[inline(always)]
    pub fn is_discovery(&self) -> bool {
        let Packet { source, protocol, hops, .. } = &self.packet;
        *protocol == ICMPV6
            && *hops == 255
            && self.part == part::WHOLE
            && !source.address.is_v4()
            && matches!(self.icmp_type(), 133 | 135 | 136)
    }
}
