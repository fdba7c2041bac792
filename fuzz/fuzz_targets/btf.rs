//! Any description of a kernel's types is read or refused, and a search in it ends.
#![no_main]

use culvert::kernel::btf::Btf;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(btf) = Btf::parse(bytes) else { return };
    for found in btf.structs("s") {
        assert!(found.size().is_some() || found.bit("b").is_none());
        assert_eq!(found.bit(""), None);
    }
});
