//! Reading and rewriting a segment's TCP options, in the places where Linux puts them.

use aya_ebpf::bindings::__sk_buff;

use super::Segment;
use crate::abi::SYN;
use crate::mem::blank;
use crate::packet::{load, store};
use crate::process::obscure;

/// The word with which Linux begins each of these options. A SACK's length, and the values of the scale
/// and the segment size, are left out.
const SEGMENT_SIZE: u32 = 0x0204;
const SACK_PERMITTED: u32 = 0x0101_0402;
const SACK_AND_TIMESTAMPS: u32 = 0x0402_080a;
pub const TIMESTAMPS: u32 = 0x0101_080a;
const SACK: u32 = 0x0001_0105;
const WINDOW_SCALE: u32 = 0x0001_0303;
/// The first word of a SACK with one block, and a word of padding.
const ONE_BLOCK: u32 = SACK << 8 | 10;
const NO_OPTIONS: u32 = 0x0101_0101;

impl<const WIRE: bool> Segment<WIRE> {
    /// Adds to the acknowledged number, and to the selective ones. Any that lie behind an option
    /// other than the timestamps are missed, and the receiver ignores them as out of range.
    ///
    /// It removes the report of a single duplicate byte, which is how a tunnel opens. The proxy never
    /// retransmitted that byte, so it would distrust later reports and not undo needless slow-downs.
    #[inline(always)]
    pub fn shift_acknowledgements(&mut self, skb: *mut __sk_buff, shift: u32) {
        let acknowledged = self.acknowledged();
        self.set_acknowledged(skb, acknowledged.wrapping_add(shift));
        let mut at = self.transport + 20;
        let mut option = self.option(skb, at);
        if option == TIMESTAMPS {
            at += 12;
            option = self.option(skb, at);
        }
        if option >> 8 != SACK {
            return;
        }
        blank!(block: [u32; 2]);
        if option == ONE_BLOCK && load(skb, at + 4, block) {
            let (start, end) = (u32::from_be(block[0]), u32::from_be(block[1]));
            if end.wrapping_sub(start) == 1 && acknowledged.wrapping_sub(end) as i32 >= 0 {
                self.edit(skb, at, NO_OPTIONS);
                self.edit(skb, at + 4, NO_OPTIONS);
                return self.edit(skb, at + 8, NO_OPTIONS);
            }
        }
        let mut span = [at, at + (option & 0xff)];
        obscure(&mut span);
        for edge in 1..=8 {
            let at = span[0] + 4 * edge;
            let mut number = 0_u32;
            if at >= span[1] || !load(skb, at, &mut number) {
                break;
            }
            self.edit(skb, at, u32::from_be(number).wrapping_add(shift).to_be());
        }
    }

    /// The four options of a SYN that a tunnel passes on, and its window scale. An option is left out
    /// unless it is where Linux and gVisor put it.
    #[inline(always)]
    pub fn offers(&self, skb: *mut __sk_buff) -> ([u32; 5], u32) {
        let at = self.transport + 20;
        let (size, second) = (self.option(skb, at), self.option(skb, at + 4));
        let skipped = match second {
            SACK_AND_TIMESTAMPS | TIMESTAMPS => 12,
            SACK_PERMITTED => 4,
            _ => 0,
        };
        let (time, scale) = (self.option(skb, at + 8), self.option(skb, at + 4 + skipped));
        let (has_time, has_scale) = (skipped == 12, scale >> 8 == WINDOW_SCALE);
        let offer = |is_made, word: u32| if is_made { word.to_be() } else { NO_OPTIONS };
        let options = [
            offer(size >> 16 == SEGMENT_SIZE, size),
            offer(skipped != 0, second),
            offer(has_time, time),
            offer(has_time, 0),
            offer(has_scale, scale),
        ];
        (options, if has_scale { scale & 0xf } else { 0 })
    }

    /// The word of options at an offset in the packet. It is zero beyond their end.
    #[inline(always)]
    fn option(&self, skb: *mut __sk_buff, at: u32) -> u32 {
        let mut word = 0_u32;
        if at < self.payload && load(skb, at, &mut word) { u32::from_be(word) } else { 0 }
    }

    /// Where Linux puts the timestamps option: first, or in a SYN behind the segment size.
    #[inline(always)]
    fn timestamps_offset(&self) -> u32 {
        self.transport + if self.has(SYN) { 24 } else { 20 }
    }

    /// The sender's timestamp and the one that it echoes, in network order.
    #[inline(always)]
    pub fn timestamps(&self, skb: *mut __sk_buff) -> Option<[u32; 2]> {
        let (at, mut values) = (self.timestamps_offset(), [0; 2]);
        let is_there = self.option(skb, at) as u16 == TIMESTAMPS as u16;
        (is_there && load(skb, at + 4, &mut values)).then_some(values)
    }

    /// The packet must have [`Self::timestamps`].
    #[inline(always)]
    pub fn set_timestamps(&self, skb: *mut __sk_buff, values: [u32; 2]) {
        store(skb, self.timestamps_offset() + 4, &values, 8);
    }
}
