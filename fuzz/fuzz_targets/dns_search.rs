//! A line of `ndots` and search domains, then names: each means itself, a prefix of it, or nothing.
#![no_main]

use std::time::Instant;

use culvert::serve::dns::search::{Meaning, SearchPath, Stems};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let text = String::from_utf8_lossy(bytes);
    let mut lines = text.lines();
    let mut words = lines.next().unwrap_or_default().split_whitespace();
    let ndots = words.next().and_then(|word| word.parse().ok()).unwrap_or(1);
    let path = SearchPath { domains: words.map(String::from).collect(), ndots };
    let (mut stems, now) = (Stems::default(), Instant::now());
    for name in lines {
        let (meaning, revealed) = path.read(name, |stem| stems.has(stem, now));
        revealed.inspect(|stem| stems.add(stem, now));
        if let Meaning::Name(meant) = meaning {
            assert!(name.starts_with(meant), "{name:?} was read as {meant:?}");
        }
    }
});
