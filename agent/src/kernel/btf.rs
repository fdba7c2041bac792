//! The layout of structures, from the kernel's description of its own types.
//!
//! BTF libraries decode every type and name, which takes longer than the rest of the agent's start.
//! This reader only indexes where each type begins.

use std::ffi::CStr;

const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
/// A type's header and a member both take three words.
const RECORD: usize = 12;
/// How many anonymous members are looked into. A malformed one could contain itself.
const MAX_NESTED: usize = 256;

pub struct Btf<'a> {
    types: &'a [u8],
    names: &'a [u8],
    /// Where each type begins. Their ids count from one.
    starts: Vec<usize>,
    /// The structs that have a name.
    named: Vec<(&'a [u8], usize)>,
}

/// A struct or a union.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    btf: &'a Btf<'a>,
    start: usize,
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// A type's kind, and how many members, values or parameters it has.
fn kind(types: &[u8], start: usize) -> Option<(u32, usize)> {
    word(types, start + 4).map(|info| (info >> 24 & 0x1f, info as usize & 0xffff))
}

impl<'a> Btf<'a> {
    /// `None` if it is malformed. Parsing stops at the first type of an unknown kind.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let body = bytes.get(word(bytes, 4)? as usize..)?;
        let section =
            |at| body.get(word(bytes, at)? as usize..)?.get(..word(bytes, at + 4)? as usize);
        let (types, names) = (section(8)?, section(16)?);
        let mut btf = Self { types, names, starts: Vec::new(), named: Vec::new() };
        let mut start = 0;
        while let Some((kind, count)) = kind(types, start) {
            btf.starts.push(start);
            if kind == STRUCT {
                btf.named.push((btf.name(word(types, start)?)?, start));
            }
            start += RECORD
                + match kind {
                    2 | 7..=12 | 16 | 18 => 0,
                    1 | 14 | 17 => 4,
                    3 => 12,
                    6 | 13 => 8 * count,
                    STRUCT | UNION | 15 | 19 => 12 * count,
                    _ => break,
                };
        }
        bytes.starts_with(&MAGIC.to_ne_bytes()).then_some(btf)
    }

    fn name(&self, at: u32) -> Option<&'a [u8]> {
        Some(CStr::from_bytes_until_nul(self.names.get(at as usize..)?).ok()?.to_bytes())
    }

    /// Several source files may each have a struct of the same name.
    pub fn structs(&self, name: &str) -> impl Iterator<Item = Record<'_>> {
        let found = self.named.iter().filter(move |(its, _)| *its == name.as_bytes());
        found.map(|&(_, start)| Record { btf: self, start })
    }
}

impl Record<'_> {
    pub fn size(self) -> Option<u32> {
        word(self.btf.types, self.start + 8)
    }

    /// Where a member begins, in bits. It looks inside anonymous structs and unions too, as C does.
    pub fn bit(self, name: &str) -> Option<u32> {
        let (btf, mut waiting) = (self.btf, vec![(self.start, 0_u32)]);
        for _ in 0..MAX_NESTED {
            let (start, base) = waiting.pop()?;
            let (STRUCT | UNION, count) = kind(btf.types, start)? else { continue };
            // With this flag, an offset's top byte is the width of a bit field.
            let mask = if word(btf.types, start + 4)? >> 31 == 1 { 0xff_ffff } else { u32::MAX };
            for index in 1..=count {
                let field = |at| word(btf.types, start + index * RECORD + at);
                let bit = base.checked_add(field(8)? & mask)?;
                match btf.name(field(0)?)? {
                    b"" => {
                        waiting.push((*btf.starts.get(field(4)?.checked_sub(1)? as usize)?, bit))
                    }
                    its if its == name.as_bytes() => return Some(bit),
                    _ => {}
                }
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `int`, `union { int b; }` and `struct s { int a: 3; union { int b; }; }`
    fn sample() -> Vec<u8> {
        let int = [0, 1 << 24, 4, 32];
        let inner = [0, UNION << 24 | 1, 4, 5, 1, 0];
        let outer = [1, 1 << 31 | STRUCT << 24 | 2, 8, 3, 1, 3 << 24 | 2, 0, 2, 32];
        let (types, names) = ([&int[..], &inner, &outer].concat(), b"\0s\0a\0b\0");
        let length = 4 * types.len() as u32;
        let header = [24, 0, length, length, names.len() as u32];
        let words = [&header[..], &types].concat();
        [&MAGIC.to_ne_bytes(), &[1, 0], bytemuck::cast_slice(&words), &names[..]].concat()
    }

    #[test]
    fn members_are_found_in_bit_fields_and_anonymous_unions() {
        let bytes = sample();
        let btf = Btf::parse(&bytes).unwrap();
        let found = btf.structs("s").next().unwrap();
        assert_eq!([found.size(), found.bit("a"), found.bit("b")], [Some(8), Some(2), Some(32)]);
        assert_eq!(found.bit("s"), None);
    }

    #[test]
    fn a_description_that_is_cut_short_is_refused() {
        let bytes = sample();
        assert!((0..bytes.len()).all(|cut| Btf::parse(&bytes[..cut]).is_none()));
    }
}
