//! A sandbox's ClientHello: where the stream is cut changes nothing, and the name is plain text.
#![no_main]

use bytemuck::Zeroable;
use culvert_ebpf::{HelloParser, MAX_HELLO};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let (mut whole, mut pieces) = (HelloParser::zeroed(), HelloParser::zeroed());
    whole.parse(bytes);
    (0..=bytes.len()).for_each(|end| pieces.parse(&bytes[..end]));
    assert_eq!(whole.is_complete(), pieces.is_complete());
    assert_eq!((whole.is_malformed(), whole.name()), (pieces.is_malformed(), pieces.name()));
    if whole.is_complete() {
        assert!(whole == pieces && whole.offset <= MAX_HELLO);
    }
    if let Some(name) = whole.name() {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_');
        let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_plain);
        assert!(name.len() <= 254 && name.split('.').all(is_label), "{name:?}");
    }
});
