//! Any bytes are a policy or an error, as a file and as a resource, and a policy compiles.
#![no_main]

use std::sync::Arc;

use culvert::decide::{Tables, Uids};
use culvert::policy::{self, Effective, Reader};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let _ = Reader::default().check("fuzz.yaml", bytes, true);
    let resource =
        serde_json::from_slice(bytes).ok().and_then(|json| policy::from_json(&json).ok());
    let policies = policy::parse("fuzz.yaml", bytes).unwrap_or_else(|error| {
        assert!(!error.to_string().contains(['\x1b', '\0']), "{error:?}");
        Vec::new()
    });
    let policies: Vec<_> = policies.into_iter().chain(resource).map(Arc::new).collect();
    let _ = Tables::new(1, &Effective::merge(&policies).rules, Uids::Known);
});
