//! Whatever a proxy answers, to the relay or to the kernel, the reason that is made of it is printable.
#![no_main]

use bytemuck::Zeroable;
use culvert::serve::relay::handshake::Answer;
use culvert::serve::tunnels::events::read_refusal;
use culvert_ebpf::{BadAnswer, outcome};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut said = match Answer::parse(bytes) {
        Ok(Some(answer)) => answer.reason(&bytes[answer.length..]),
        Ok(None) => String::new(),
        Err(failure) => failure.to_string(),
    };
    let mut record = BadAnswer::zeroed();
    let kept = &bytes[..bytes.len().min(record.bytes.len())];
    record.bytes[..kept.len()].copy_from_slice(kept);
    (record.length, record.tunnel.outcome) = (kept.len() as u64, outcome::REFUSED);
    said += &read_refusal(&record).to_string();
    assert!(said.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{said:?}");
});
