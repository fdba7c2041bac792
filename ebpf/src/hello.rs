//! Finds the server name in a TLS ClientHello. The kernel and the agent share this parser.
//!
//! It takes the stream in any pieces, and keeps no bytes but the name. It is strict wherever a
//! server could otherwise read another name than it does.

use bytemuck::{Pod, Zeroable};

/// How much of a stream a ClientHello may take, with its records' headers.
pub const MAX_HELLO: u32 = 64 << 10;
/// The longest name, with a trailing dot.
const MAX_NAME: u32 = 254;
const MAX_RECORD: u32 = 1 << 14;
const RECORD_HEADER: u32 = 5;

const HANDSHAKE: u32 = 22;
const MAJOR_VERSION: u32 = 3;
const CLIENT_HELLO: u32 = 1;
const SERVER_NAME: u32 = 0;
const VERSION_AND_RANDOM: u32 = 34;

/// Each byte that a name may have, in lower case, and zero for the others. The verifier would have
/// to follow every branch of a test.
static NAME_BYTES: [u8; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < table.len() {
        let byte = index as u8;
        if byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.') {
            table[index] = byte.to_ascii_lowercase();
        }
        index += 1;
    }
    table
};

/// The part of a stream that is at hand. Offsets count from the stream's first byte.
pub trait Stream {
    /// The offset at which the part ends.
    fn end(&self) -> u32;

    /// `None` past the end, or if the byte cannot be read.
    fn byte(&self, offset: u32) -> Option<u8>;
}

impl Stream for [u8] {
    fn end(&self) -> u32 {
        self.len().try_into().unwrap_or(u32::MAX)
    }

    fn byte(&self, offset: u32) -> Option<u8> {
        self.get(offset as usize).copied()
    }
}

/// What the parser reads next. The lowest three bits of each value are the field's width in bytes.
mod field {
    /// The message's type and length. It is four bytes wide, and zero so that a parser starts here.
    pub const MESSAGE: u32 = 0;
    pub const SESSION_LENGTH: u32 = 1 << 3 | 1;
    pub const SUITES_LENGTH: u32 = 2 << 3 | 2;
    pub const COMPRESSION_LENGTH: u32 = 3 << 3 | 1;
    pub const EXTENSIONS_LENGTH: u32 = 4 << 3 | 2;
    /// An extension's type and length.
    pub const EXTENSION: u32 = 5 << 3 | 4;
    pub const LIST_LENGTH: u32 = 6 << 3 | 2;
    /// The name's type and length.
    pub const ENTRY: u32 = 7 << 3 | 3;
    pub const NAME: u32 = 8 << 3 | 1;
    pub const COMPLETE: u32 = 9 << 3;
    pub const MALFORMED: u32 = 10 << 3;
}

/// A name in lower case and without a trailing dot, padded with zero bytes.
pub type ServerName = [u64; 32];

/// All zeroes are a parser at the start of a stream.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
pub struct HelloParser {
    /// How many bytes of the stream have been taken.
    pub offset: u32,
    /// How much of the record's header has been taken, and how much of its body has not.
    header: u32,
    record: u32,
    /// How many bytes of the message are left, once its length is known.
    pub left: u32,
    /// How many bytes come before the next field.
    skip: u32,
    field: u32,
    /// How many bytes of the field have been taken, and their value.
    taken: u32,
    value: u32,
    /// How many bytes of the `server_name` extension are left.
    extension: u32,
    /// How many bytes of the name have been taken, and the last of them.
    length: u32,
    last: u32,
    /// One once the whole name has been taken.
    is_named: u32,
    pub name: ServerName,
}

impl HelloParser {
    #[inline(always)]
    pub const fn is_complete(&self) -> bool {
        self.field == field::COMPLETE
    }

    #[inline(always)]
    pub const fn is_malformed(&self) -> bool {
        self.field == field::MALFORMED
    }

    /// Whether [`Self::name`] is final. It is empty if a complete hello has none.
    #[inline(always)]
    pub const fn knows_name(&self) -> bool {
        self.is_named != 0 || self.is_complete()
    }

    /// The name, if all of it has been read.
    pub fn name(&self) -> Option<&str> {
        let text = bytemuck::bytes_of(&self.name).split(|byte| *byte == 0).next()?;
        str::from_utf8(text).ok().filter(|_| self.is_named != 0)
    }

    /// Takes as much of `stream` as belongs to the hello. It holds all bytes from the first.
    pub fn parse(&mut self, stream: &[u8]) {
        while self.step(stream) {}
    }

    /// Takes a record's header, or one byte of its body, or skips a run of them. Returns false if it
    /// needs no more, or there are none.
    #[inline(always)]
    pub fn step(&mut self, stream: &(impl Stream + ?Sized)) -> bool {
        if self.field >= field::COMPLETE {
            return false;
        }
        if self.offset > MAX_HELLO || (self.left == 0 && self.field != field::MESSAGE) {
            let may_end = matches!(self.field, field::EXTENSIONS_LENGTH | field::EXTENSION);
            let is_whole = may_end && self.skip | self.taken == 0 && self.offset <= MAX_HELLO;
            self.field = if is_whole { field::COMPLETE } else { field::MALFORMED };
            return false;
        }
        if self.offset >= stream.end() {
            return false;
        }
        if self.header != RECORD_HEADER {
            self.take_header(stream);
        } else if self.skip != 0 {
            let run = self.skip.min(self.left).min(self.record).min(stream.end() - self.offset);
            self.skip -= run;
            self.advance(run);
        } else if let Some(byte) = stream.byte(self.offset) {
            self.advance(1);
            self.take(byte);
        } else {
            self.field = field::MALFORMED;
        }
        true
    }

    /// A hello may span records, but no other record may come between them.
    #[inline(always)]
    fn take_header(&mut self, stream: &(impl Stream + ?Sized)) {
        for _ in 0..RECORD_HEADER {
            let Some(byte) = stream.byte(self.offset).map(u32::from) else { return };
            (self.offset, self.header) = (self.offset + 1, self.header + 1);
            self.record = (self.record << 8 | byte) & 0xffff;
            match self.header {
                1 if byte != HANDSHAKE => break,
                2 if byte != MAJOR_VERSION => break,
                RECORD_HEADER if (1..=MAX_RECORD).contains(&self.record) => return,
                RECORD_HEADER => break,
                _ => {}
            }
        }
        self.field = field::MALFORMED;
    }

    /// Moves past bytes of a record's body.
    #[inline(always)]
    fn advance(&mut self, count: u32) {
        (self.offset, self.record) = (self.offset + count, self.record - count);
        // It wraps only before the message's length is known.
        self.left = self.left.wrapping_sub(count);
        if self.record == 0 {
            self.header = 0;
        }
    }

    #[inline(always)]
    fn take(&mut self, byte: u8) {
        let width = if self.field == field::MESSAGE { 4 } else { self.field & 7 };
        (self.value, self.taken) = (self.value << 8 | u32::from(byte), self.taken + 1);
        if self.taken < width {
            return;
        }
        let value = self.value;
        (self.value, self.taken) = (0, 0);
        (self.skip, self.field) = match self.field {
            field::MESSAGE if value >> 24 == CLIENT_HELLO && value & 0xff_ffff < MAX_HELLO => {
                self.left = value & 0xff_ffff;
                (VERSION_AND_RANDOM, field::SESSION_LENGTH)
            }
            field::SESSION_LENGTH => (value, field::SUITES_LENGTH),
            field::SUITES_LENGTH => (value, field::COMPRESSION_LENGTH),
            field::COMPRESSION_LENGTH => (value, field::EXTENSIONS_LENGTH),
            field::EXTENSIONS_LENGTH if value == self.left => (0, field::EXTENSION),
            field::EXTENSION if value >> 16 != SERVER_NAME => (value & 0xffff, field::EXTENSION),
            // Servers differ in which of two names they use, so there may be only one.
            field::EXTENSION if self.is_named == 0 => {
                self.extension = value;
                (0, field::LIST_LENGTH)
            }
            field::LIST_LENGTH if value + 2 == self.extension => (0, field::ENTRY),
            field::ENTRY if value + 5 == self.extension && (1..=MAX_NAME).contains(&value) => {
                (self.extension, self.last) = (value, b'.'.into());
                (0, field::NAME)
            }
            field::NAME => (0, self.take_name(byte)),
            _ => (0, field::MALFORMED),
        };
    }

    /// Returns the next field.
    #[inline(always)]
    fn take_name(&mut self, byte: u8) -> u32 {
        let byte = NAME_BYTES[usize::from(byte)];
        let is_dot = byte == b'.';
        if byte == 0 || (is_dot && self.last == u32::from(b'.')) {
            return field::MALFORMED;
        }
        (self.extension, self.last) = (self.extension - 1, byte.into());
        if self.extension != 0 || !is_dot {
            let text: &mut [u8; 256] = bytemuck::must_cast_mut(&mut self.name);
            text[usize::from(self.length as u8)] = byte;
            self.length += 1;
        }
        if self.extension != 0 {
            return field::NAME;
        }
        self.is_named = 1;
        field::EXTENSION
    }
}

#[cfg(test)]
mod tests;
