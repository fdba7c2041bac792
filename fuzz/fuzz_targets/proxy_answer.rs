//! Whatever a proxy answers, its header ends within it and its reason is printable.
#![no_main]

use culvert::relay::handshake::Answer;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let said = match Answer::parse(bytes) {
        Ok(Some(answer)) => answer.reason(&bytes[answer.length..]),
        Ok(None) => return,
        Err(failure) => failure.to_string(),
    };
    assert!(said.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{said:?}");
});
