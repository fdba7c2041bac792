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

/// The part of a stream that is at hand. Offsets count from the stream's first byte.
pub trait Stream {
    /// The offset at which the part ends.
    fn end(&self) -> u32;

    /// `None` if the byte cannot be read.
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

    /// Takes one byte, or skips a run of them. Returns false if it needs no more, or there are none.
    #[inline(always)]
    pub fn step(&mut self, stream: &(impl Stream + ?Sized)) -> bool {
        if self.field >= field::COMPLETE || self.offset >= stream.end() {
            return false;
        }
        let is_valid = if self.header == RECORD_HEADER && self.skip != 0 {
            let run = self.skip.min(self.record).min(stream.end() - self.offset);
            self.skip -= run;
            self.advance(run)
        } else if let Some(byte) = stream.byte(self.offset) {
            match self.header {
                RECORD_HEADER => self.advance(1) && self.take(byte.into()),
                _ => self.take_header(byte.into()),
            }
        } else {
            false
        };
        if !is_valid || self.offset > MAX_HELLO {
            self.field = field::MALFORMED;
        } else if self.left == 0 && self.field != field::MESSAGE {
            let may_end = matches!(self.field, field::EXTENSIONS_LENGTH | field::EXTENSION);
            let is_whole = may_end && self.skip | self.taken == 0;
            self.field = if is_whole { field::COMPLETE } else { field::MALFORMED };
        }
        true
    }

    /// A hello may span records, but no other record may come between them.
    #[inline(always)]
    fn take_header(&mut self, byte: u32) -> bool {
        (self.offset, self.header) = (self.offset + 1, self.header + 1);
        self.record = (self.record << 8 | byte) & 0xffff;
        match self.header {
            1 => byte == HANDSHAKE,
            2 => byte == MAJOR_VERSION,
            RECORD_HEADER => (1..=MAX_RECORD).contains(&self.record),
            _ => true,
        }
    }

    /// Moves past bytes of a record's body. Returns false if they overrun the message.
    #[inline(always)]
    fn advance(&mut self, count: u32) -> bool {
        (self.offset, self.record) = (self.offset + count, self.record - count);
        if self.record == 0 {
            self.header = 0;
        }
        let fits = count <= self.left;
        self.left = self.left.saturating_sub(count);
        fits || self.field == field::MESSAGE
    }

    #[inline(always)]
    fn take(&mut self, byte: u32) -> bool {
        let width = if self.field == field::MESSAGE { 4 } else { self.field & 7 };
        (self.value, self.taken) = (self.value << 8 | byte, self.taken + 1);
        if self.taken < width {
            return true;
        }
        let value = self.value;
        (self.value, self.taken) = (0, 0);
        match self.field {
            field::MESSAGE => {
                self.left = value & 0xff_ffff;
                self.next(VERSION_AND_RANDOM, field::SESSION_LENGTH);
                value >> 24 == CLIENT_HELLO && self.left < MAX_HELLO
            }
            field::SESSION_LENGTH => self.next(value, field::SUITES_LENGTH),
            field::SUITES_LENGTH => self.next(value, field::COMPRESSION_LENGTH),
            field::COMPRESSION_LENGTH => self.next(value, field::EXTENSIONS_LENGTH),
            field::EXTENSIONS_LENGTH => value == self.left && self.next(0, field::EXTENSION),
            field::EXTENSION if value >> 16 != SERVER_NAME => {
                self.next(value & 0xffff, field::EXTENSION)
            }
            // Servers differ in which of two names they use, so there may be only one.
            field::EXTENSION => {
                self.extension = value;
                self.is_named == 0 && self.next(0, field::LIST_LENGTH)
            }
            field::LIST_LENGTH => value + 2 == self.extension && self.next(0, field::ENTRY),
            field::ENTRY => {
                let fills = value + 5 == self.extension;
                self.extension = value;
                fills && (1..=MAX_NAME).contains(&value) && self.next(0, field::NAME)
            }
            _ => self.take_name(byte as u8),
        }
    }

    /// Always true, so that it can end a chain of checks.
    #[inline(always)]
    fn next(&mut self, skip: u32, field: u32) -> bool {
        (self.skip, self.field) = (skip, field);
        true
    }

    #[inline(always)]
    fn take_name(&mut self, byte: u8) -> bool {
        let (byte, is_dot) = (byte.to_ascii_lowercase(), byte == b'.');
        let is_valid = match byte {
            b'.' => self.length != 0 && self.last != u32::from(b'.'),
            _ => matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'),
        };
        self.extension -= 1;
        let text: &mut [u8; 256] = bytemuck::must_cast_mut(&mut self.name);
        text[usize::from(self.length as u8)] = if is_dot && self.extension == 0 { 0 } else { byte };
        (self.length, self.last) = (self.length + 1, byte.into());
        if is_valid && self.extension == 0 {
            (self.is_named, self.field) = (1, field::EXTENSION);
        }
        is_valid
    }
}

#[cfg(test)]
mod tests;
