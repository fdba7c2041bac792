//! Whatever a sandbox sends becomes bounded text that no terminal acts on, and JSON keeps its meaning.
#![no_main]

use culvert::model::text::{ascii_json, printable, visible};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let is_plain = |text: &str| text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    let limit = bytes.first().map_or(0, |byte| usize::from(*byte));
    let cut = printable(bytes, limit);
    assert!(is_plain(&cut) && cut.len() <= limit + "...".len(), "{cut:?}");

    let text = String::from_utf8_lossy(bytes);
    let reorders = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    assert!(!visible(&text).contains(|c: char| c.is_control() || reorders(c)));
    let json = ascii_json(serde_json::to_string(&text).unwrap());
    assert!(is_plain(&json) && serde_json::from_str::<String>(&json).unwrap() == text, "{json}");
});
