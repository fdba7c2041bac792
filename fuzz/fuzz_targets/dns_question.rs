//! Any datagram gets a reply that fits it, or none, and no name can break a CONNECT line.
#![no_main]

use culvert::serve::dns::question::{MAX_UDP, Question, host_name};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let reply = match Question::parse(bytes) {
        Ok(question) => {
            if let Some(name) = host_name(&question.query.name) {
                let plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
                assert!(name.len() <= 253 && name.bytes().all(plain), "{name:?}");
                assert!(name.parse::<std::net::IpAddr>().is_err(), "{name:?}");
            }
            let short = question.reply_with(Default::default(), None, true);
            assert_eq!(short, question.reply(Default::default(), Vec::new(), true));
            Some(short)
        }
        Err(malformed) => malformed.reply,
    };
    if let Some(reply) = reply {
        assert!(reply.len() <= MAX_UDP.into() && reply[..2] == bytes[..2]);
        // Two responders must not be able to keep each other busy.
        assert!(Question::parse(&reply).is_err_and(|echo| echo.reply.is_none()));
    }
});
