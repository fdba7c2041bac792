//! ICMP messages that quote a tunnel's packets.

use aya_ebpf::bindings::__sk_buff;
use culvert_ebpf::{Address, GatewayTunnel, outcome, phase};

use super::super::super::frame::Frame;
use super::super::super::message::{self, Message};
use super::super::tcp::TRANSPORT;
use super::{Step, handshake};
use crate::abi::{ACCEPT, DROP, ICMP};
use crate::checksum::{fold, sum};
use crate::mem::blank;
use crate::packet::load;

const UNREACHABLE: u8 = 3;

/// An error can quote the request. So the sandbox gets a new one, which quotes only the start of a TCP
/// header.
#[inline(always)]
pub fn on_error(skb: *mut __sk_buff, frame: &Frame, entry: &mut GatewayTunnel) -> Step {
    blank!(error: Message);
    let tunnel = &mut entry.tunnel;
    let Some(words) = error.first_chunk_mut::<9>() else { return Step::Action(DROP) };
    if !load(skb, TRANSPORT, words) {
        return Step::Action(DROP);
    }
    let [head, _, _, _, protocol, _, destination, ports, sequence] = words;
    // This is how kube-proxy refuses a Service that has no endpoints.
    if tunnel.phase == phase::SYN_SENT
        && frame.icmp_type() == UNREACHABLE
        && u32::from_be(*sequence) == entry.syn
    {
        return handshake::fail(tunnel, outcome::UNREACHABLE);
    }
    if tunnel.phase != phase::OPEN || !frame.is_path_error() {
        return Step::Action(DROP);
    }
    // Both checksums are made anew.
    (*head, *protocol) = (*head & 0xffff_0000_u32.to_be(), *protocol & 0xffff_0000_u32.to_be());
    *destination = tunnel.destination.address.0[3];
    *ports = bytemuck::cast([tunnel.source.port, tunnel.destination.port]);
    *sequence = u32::from_be(*sequence).wrapping_sub(entry.offset).to_be();
    let quoted = [words[2], words[3], words[4], words[5], words[6]];
    words[4] |= bytemuck::cast::<_, u32>([0, !fold(sum(&quoted))]);
    let [router, own] =
        [&frame.packet.source, &tunnel.source].map(|end| Address::v4(end.address.0[3]));
    Step::Action(if message::write(skb, (&router, &own), ICMP, error, 36) { ACCEPT } else { DROP })
}
