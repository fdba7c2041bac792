//! Keeping what a sandbox sends as plain, bounded text.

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_become_escapes() {
        assert_eq!(printable(b"a\x1b[2J\r\n\xff", 99), r"a\x1b[2J\r\n\xff");
    }

    #[test]
    fn long_text_is_cut() {
        assert_eq!(printable(&[b'x'; 999], 3), "xxx...");
    }
}
