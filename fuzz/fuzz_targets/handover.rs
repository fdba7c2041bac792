//! A message that can be read can be written, and read again as the same.
#![no_main]

use culvert::daemon::handover::wire::Message;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // As it is, and behind a true length, which mutations would seldom keep.
    let framed = [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    for message in [bytes, &framed].into_iter().flat_map(Message::decode) {
        assert_eq!(Message::decode(&message.encode().unwrap()[..]).unwrap(), message);
    }
});
