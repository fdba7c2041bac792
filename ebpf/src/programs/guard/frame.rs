//! Parses the headers of a frame for the guard, and sends frames on. Every byte of one may be forged.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_redirect;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{Port, TCP};

use crate::abi::{
    ACK, DROP, ETH_HLEN, ETH_P_ARP, ETH_P_IP, ETH_P_IPV6, FIN, ICMP, ICMPV6, IPV6_FRAGMENT, RST,
    SYN, TCP_CHECKSUM, UDP_CHECKSUM,
};
use crate::context::{barrier_ptr, field};
use crate::packet::{Packet, load, store};
use crate::process::{layout, read};

/// The longest frame that ARP needs.
const MAX_ARP: u32 = 60;
/// The packet mark of a frame that one of these programs has made or moved. A mark is lost where a
/// frame crosses into another network namespace, so no sandbox can set it.
const MARK: u32 = 0xc017_fe0c;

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

#[inline(always)]
pub fn is_plain_arp(skb: *mut __sk_buff) -> bool {
    ether_type(skb) == ETH_P_ARP && field!(skb, len) <= MAX_ARP
}

/// Whether the sender has asked a device to write a checksum before the place `first`, over what the fence
/// has judged. A guest chooses that place through virtio, and the value through its payload.
#[inline(always)]
pub fn has_checksum_before(skb: *mut __sk_buff, first: u32) -> bool {
    const CHECKSUM_PARTIAL: u16 = 3;
    let (base, bit) = (barrier_ptr(skb) as u64, layout!(skb_summed_bit));
    if read::<u16>(base, bit / 8) >> (bit % 8) & 3 != CHECKSUM_PARTIAL {
        return false;
    }
    let [start, offset]: [u16; 2] = read(base, layout!(skb_checksum));
    let frame: u16 = read(base, layout!(skb_mac_header));
    u64::from(start) + u64::from(offset) < u64::from(frame) + u64::from(first)
}

/// Whether the program runs where frames arrive on its interface.
#[inline(always)]
pub fn is_ingress(skb: *mut __sk_buff) -> bool {
    field!(skb, ingress_ifindex) == field!(skb, ifindex)
}

#[inline(always)]
fn set_mark(skb: *mut __sk_buff) {
    write_mark(skb, MARK);
}

/// Whether the frame has the mark. It is cleared, so that no CNI's program or firewall sees it.
#[inline(always)]
pub fn take_mark(skb: *mut __sk_buff) -> bool {
    let is_marked = field!(skb, mark) == MARK;
    if is_marked {
        write_mark(skb, 0);
    }
    is_marked
}

#[inline(always)]
fn write_mark(skb: *mut __sk_buff, mark: u32) {
    // SAFETY: a tc program may write this field of its context.
    unsafe { (&raw mut (*barrier_ptr(skb)).mark).write_volatile(mark) };
}

/// Returns the action that sends the frame out of an interface, or with `BPF_F_INGRESS` into it.
#[inline(always)]
pub fn send_on(interface: u32, flags: u32) -> i32 {
    // SAFETY: the helper has no preconditions.
    unsafe { bpf_redirect(interface, flags.into()) as i32 }
}

/// Marks the frame, and gives it these Ethernet addresses.
#[inline(always)]
pub fn address(skb: *mut __sk_buff, ethernet: &[u32; 3]) -> bool {
    set_mark(skb);
    store(skb, 0, ethernet, 12)
}

/// Marks the frame, and addresses it as the answer to one that had these Ethernet addresses.
#[inline(always)]
pub fn address_reply(skb: *mut __sk_buff, ethernet: &[u32; 3]) -> bool {
    let [destination, source]: &[[u8; 6]; 2] = bytemuck::cast_ref(ethernet);
    set_mark(skb);
    store(skb, 0, source, 6) && store(skb, 6, destination, 6)
}

/// Sends the frame to the sandbox behind `interface`, as the answer to one that had these Ethernet
/// addresses.
#[inline(always)]
pub fn send_back(skb: *mut __sk_buff, interface: u32, ethernet: &[u32; 3]) -> i32 {
    if address_reply(skb, ethernet) { send_on(interface, 0) } else { DROP }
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

    /// The first place at which a device may write a checksum. There is none in ARP, nor in a fragment,
    /// since Linux completes a checksum before it cuts a packet up.
    #[inline(always)]
    pub fn first_place_for_checksum(&self) -> u32 {
        let own = if self.packet.protocol == TCP { TCP_CHECKSUM } else { UDP_CHECKSUM };
        if self.is_ip == 0 || self.part != part::WHOLE {
            u32::MAX
        } else {
            u32::from(self.packet.transport) + own
        }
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

    /// Whether this says that a packet could not be delivered, or was too large.
    #[inline(always)]
    pub fn is_path_error(&self) -> bool {
        matches!((self.packet.protocol, self.icmp_type()), (ICMP, 3 | 11) | (ICMPV6, 1..=3))
    }

    /// Whether this is any ICMP message that begins its body with a packet. The others that do are
    /// redirects, source quenches and parameter problems.
    #[inline(always)]
    pub fn quotes(&self) -> bool {
        self.is_path_error()
            || matches!((self.packet.protocol, self.icmp_type()), (ICMP, 4 | 5 | 12) | (ICMPV6, 4))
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
