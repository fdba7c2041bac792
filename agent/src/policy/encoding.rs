//! From a file's bytes to its text, whichever Unicode form an editor saved it in.

use std::borrow::Cow;

use super::Error;

/// Detects UTF-8, UTF-16 and UTF-32 as YAML does: by a byte-order mark, or else by the zero bytes
/// of the first character. Byte-order marks are dropped, also where `cat` has joined two files.
pub(crate) fn decode<'a>(file: &str, bytes: &'a [u8]) -> Result<Cow<'a, str>, Error> {
    let text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=255, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => Ok(String::from_utf8_lossy(bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes))),
    };
    // A byte of a legacy code page has become U+FFFD. That is harmless in a comment, and a value
    // that holds one is refused when it is read.
    let mut text = text.map_err(|form| {
        Error::in_file(file, format!("the file is cut short or is not valid {form}"))
    })?;
    if text.contains('\u{feff}') {
        text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n").into();
    }
    // The YAML scanner takes a NUL for the end of input, and would drop every rule after it.
    if let Some(at) = text.find('\0') {
        let line = 1 + text[..at].matches('\n').count();
        let message = "found a NUL byte: the file is damaged or not text";
        return Err(Error::at_line(file, line, message));
    }
    Ok(text)
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>, &'static str> {
    let (units, []) = bytes.as_chunks() else { return Err("UTF-16") };
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.map(Cow::Owned).map_err(|_| "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'static, str>, &'static str> {
    let (units, []) = bytes.as_chunks() else { return Err("UTF-32") };
    let text: Option<String> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.map(Cow::Owned).ok_or("UTF-32")
}
