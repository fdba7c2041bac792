//! Any JSON is read, however deep, and a pod that no `Sandbox` owns cannot choose its sandbox id.
#![no_main]

use culvert::source::kubernetes::shallow::Shallow;
use culvert::source::kubernetes::workload;
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(Shallow::<Value>(pod)) = serde_json::from_slice(bytes) else {
        assert!(serde_json::from_slice::<Value>(bytes).is_err());
        return;
    };
    let owned = pod.to_string().contains(r#""kind":"Sandbox""#);
    if let Ok(workload) = workload(pod) {
        assert!(owned || workload.identity.sandbox_id == workload.identity.name);
    }
});
