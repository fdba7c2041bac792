//! Reading a DNS question at any offset in a packet, and making the reply out of it.
//!
//! This takes only questions that the agent would take too, and writes the bytes that it would write.
//! Whatever is malformed or unusual is left to the agent.

use aya_ebpf::bindings::__sk_buff;
use aya_ebpf::helpers::generated::bpf_skb_change_tail;
use bytemuck::{Pod, Zeroable};
use culvert_ebpf::{DnsAnswer, DnsKey, OPT_RECORD};

use crate::context::field;
use crate::packet::{fetch, load, store};

const HEADER: u32 = 12;
/// The longest message, the most labels and the most EDNS options that are read.
const MAX_MESSAGE: u32 = 512;
const MAX_LABELS: usize = 24;
const MAX_OPTIONS: usize = 4;
/// The one EDNS option whose content the agent's parser can refuse.
const CLIENT_SUBNET: u16 = 8;
const CLASS_IN: u16 = 1;

/// All of the `u16`s are in network order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Question {
    /// The id, the flags, and the number of entries in each section.
    header: [u16; 6],
    /// The offsets of the message, and of the zero that ends the name.
    start: u32,
    name_end: u32,
    type_and_class: [u16; 2],
    /// The fixed part of the OPT record, from the class's last byte on.
    opt: [u16; 6],
    /// The offset of the next EDNS option, and the code and length of the last.
    next: u32,
    option: [u16; 2],
}

impl Question {
    /// Reads the message that runs from `start` to the end of the packet.
    #[inline(always)]
    pub fn read(&mut self, skb: *mut __sk_buff, start: u32) -> bool {
        const RESPONSE_OR_OPCODE: u16 = 0xf800;
        self.start = start;
        field!(skb, len) <= start + MAX_MESSAGE
            && load(skb, start, &mut self.header)
            && u16::from_be(self.header[1]) & RESPONSE_OR_OPCODE == 0
            && u16::from_be(self.header[2]) == 1
            && self.header[3] | self.header[4] == 0
            && self.find_name_end(skb)
            && load(skb, self.name_end + 1, &mut self.type_and_class)
            && u16::from_be(self.type_and_class[1]) == CLASS_IN
            && match u16::from_be(self.header[5]) {
                0 => self.end() == field!(skb, len),
                1 => self.read_opt(skb),
                _ => false,
            }
    }

    /// The labels need no check, since only valid names have an entry.
    #[inline(always)]
    fn find_name_end(&mut self, skb: *mut __sk_buff) -> bool {
        self.name_end = self.start + HEADER;
        for _ in 0..=MAX_LABELS {
            let mut length = 0_u8;
            if !load(skb, self.name_end, &mut length) {
                return false;
            }
            if length == 0 {
                return true;
            }
            self.name_end += 1 + u32::from(length);
        }
        false
    }

    /// Whether the rest of the message is an OPT record, which its options fill exactly.
    #[inline(always)]
    fn read_opt(&mut self, skb: *mut __sk_buff) -> bool {
        const OPT: u16 = 41;
        self.next = self.end() + OPT_RECORD.len() as u32;
        let is_opt = load(skb, self.end() - 1, &mut self.opt)
            && self.opt[0].to_ne_bytes()[1] == 0
            && u16::from_be(self.opt[1]) == OPT
            && self.next + u32::from(u16::from_be(self.opt[5])) == field!(skb, len);
        if !is_opt {
            return false;
        }
        for _ in 0..MAX_OPTIONS {
            if !load(skb, self.next, &mut self.option) {
                break;
            }
            if u16::from_be(self.option[0]) == CLIENT_SUBNET {
                return false;
            }
            self.next += 4 + u32::from(u16::from_be(self.option[1]));
        }
        self.next == field!(skb, len)
    }

    /// The offset behind the question's class.
    #[inline(always)]
    fn end(&self) -> u32 {
        self.name_end + 5
    }

    #[inline(always)]
    pub fn kind(&self) -> u16 {
        u16::from_be(self.type_and_class[0])
    }

    #[inline(always)]
    pub fn name_length(&self) -> u32 {
        self.name_end - self.start - HEADER
    }

    /// Puts the first `length` bytes of the name into `key`, in lower case.
    #[inline(always)]
    pub fn copy_name(&self, skb: *mut __sk_buff, length: u32, key: &mut DnsKey) -> bool {
        for word in &mut key.name {
            // SAFETY: a reference is valid to write. A plain loop would become a call to `memset`.
            unsafe { core::ptr::write_volatile(word, 0) };
        }
        let is_copied = fetch(skb, self.start + HEADER, &mut key.name, length);
        for word in &mut key.name {
            *word = lower_case(*word);
        }
        is_copied
    }

    /// Replaces the message with its reply. The question stays as the client spelt it.
    #[inline(always)]
    pub fn reply(&mut self, skb: *mut __sk_buff, answer: &DnsAnswer, records: &[u8; 64]) -> bool {
        const RECURSION_DESIRED: u16 = 0x0100;
        const RESPONSE_WITH_RECURSION: u16 = 0x8080;
        let desired = u16::from_be(self.header[1]) & RECURSION_DESIRED;
        self.header[1] = (RESPONSE_WITH_RECURSION | desired | u16::from(answer.code)).to_be();
        self.header[3] = u16::from(answer.count).to_be();
        self.next = self.end() + u32::from(answer.length);
        let opt = u32::from(u16::from_be(self.header[5])) * OPT_RECORD.len() as u32;
        // SAFETY: the helper checks its bounds.
        let is_resized = unsafe { bpf_skb_change_tail(skb, self.next + opt, 0) } == 0;
        is_resized
            && store(skb, self.start, &self.header, HEADER)
            && (answer.length == 0 || store(skb, self.end(), records, answer.length.into()))
            && (self.header[5] == 0 || store(skb, self.next, &OPT_RECORD, OPT_RECORD.len() as u32))
    }
}

/// Lowers eight ASCII letters at once. The sums carry into a byte's top bit from `A` on, and past `Z`.
#[inline(always)]
fn lower_case(word: u64) -> u64 {
    const EACH: u64 = u64::MAX / 0xff;
    let low = word & (EACH * 0x7f);
    let is_upper = (low + EACH * (0x80 - b'A' as u64)) & !(low + EACH * (0x7f - b'Z' as u64));
    word | (is_upper & !word & (EACH * 0x80)) >> 2
}
