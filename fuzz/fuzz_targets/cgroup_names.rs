//! A cgroup passes for a pod's or a container's only by the id in its own name, whatever lies above.
#![no_main]

use culvert::source::kubernetes::{container_id, pod_uid};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = String::from_utf8_lossy(bytes);
    let name = path.rsplit('/').next().unwrap();
    if let Some(uid) = pod_uid(&path) {
        assert!(!uid.is_empty() && path.contains("kubepods"), "{uid:?}");
        assert!(name.replace('_', "-").contains(&format!("pod{}", uid.replace('_', "-"))));
        assert_eq!(pod_uid(&format!("/outer/{path}")), Some(uid));
    }
    if let Some(id) = container_id(name) {
        assert!(id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit()), "{id:?}");
        assert!(!name.contains("conmon"), "{name:?}");
    }
});
