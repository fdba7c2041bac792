//! A sandbox's `/etc/hosts`: its entries are bounded, and each name is safe in a CONNECT line.
#![no_main]

use std::net::IpAddr;

use culvert::serve::dns::hosts_file::{HostsFile, MAX_NAMES};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let file = HostsFile::parse(bytes);
    assert!(file.entries.len() <= MAX_NAMES);
    for (_, name) in &file.entries {
        let is_plain = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.');
        assert!((1..=255).contains(&name.len()) && name.bytes().all(is_plain), "{name:?}");
        assert!(name.parse::<IpAddr>().is_err(), "{name:?}");
    }
});
