//! Turns what a sandbox sends into plain, bounded text.

/// At most `limit` characters of `bytes`, with everything but printable ASCII escaped.
pub fn printable(bytes: &[u8], limit: usize) -> String {
    let mut text = String::new();
    for &byte in bytes {
        if text.len() >= limit {
            text.truncate(limit);
            text.push_str("...");
            break;
        }
        match byte {
            b' '..=b'~' => text.push(byte.into()),
            _ => text.extend(byte.escape_ascii().map(char::from)),
        }
    }
    text
}

/// Escapes every character that a terminal could act on, or would not show.
pub fn visible(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            ' '..='~' => shown.push(c),
            _ => shown.extend(c.escape_debug()),
        }
    }
    shown
}

/// Escapes JSON down to printable ASCII. JSON itself allows DEL and the C1 control characters.
pub fn ascii_json(json: String) -> String {
    if json.is_ascii() && !json.contains('\x7f') {
        return json;
    }
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_become_escapes() {
        assert_eq!(printable(b"a\x1b[2J\r\n\xff", 99), r"a\x1b[2J\r\n\xff");
    }

    #[test]
    fn letters_are_kept_and_terminal_controls_are_escaped() {
        assert_eq!(visible("\u{e9}\"\x1b\u{9b}\u{202e}\n"), "\u{e9}\"\\u{1b}\\u{9b}\\u{202e}\\n");
        assert_eq!(ascii_json("\"\x7f\u{9b}\"".into()), r#""\u007f\u009b""#);
    }

    #[test]
    fn long_text_is_cut() {
        assert_eq!(printable(&[b'x'; 999], 3), "xxx...");
    }
}
