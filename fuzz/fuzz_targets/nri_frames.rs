//! A stream yields the same messages however it is cut up.
#![no_main]

use bytes::BytesMut;
use culvert::source::kubernetes::nri::frame::{Codec, Message};

/// The messages before the end or the first error, and whether it was an error.
fn decode(bytes: &[u8], chunk: usize) -> (Vec<Message>, bool) {
    let (mut codec, mut input, mut messages) = (Codec::default(), BytesMut::new(), Vec::new());
    for part in bytes.chunks(chunk) {
        input.extend_from_slice(part);
        while let Some(next) = codec.next(&mut input).transpose() {
            let Ok(message) = next else { return (messages, true) };
            messages.push(message);
        }
    }
    (messages, false)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    assert_eq!(decode(bytes, usize::MAX), decode(bytes, 1 + bytes.len() % 7));
});
