//! An invalid resource is reported, and its fallback policy allows nothing, also after a restart.
#![no_main]

use culvert::policy::{Action, Effective};
use culvert::source::kubernetes::resources::{Kind, Resources};
use culvert::source::kubernetes::shallow::Shallow;

fn merged(resources: &Resources) -> Effective {
    Effective::merge(&resources.policies().cloned().collect::<Vec<_>>())
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for kind in [Kind::EgressPolicy, Kind::ClusterEgressPolicy] {
        let Ok(Shallow(object)) = serde_json::from_slice(bytes) else { return };
        let mut resources = Resources::default();
        let reported = resources.apply(kind, object).is_some();
        assert_eq!(resources.errors(), usize::from(reported));
        let effective = merged(&resources);
        if reported {
            assert!(effective.rules.iter().all(|rule| rule.action == Action::Deny));
            assert!(effective.proxy.container.is_none() && effective.dns.resolve.is_empty());
        }
        let cached: Resources =
            serde_json::from_slice(&serde_json::to_vec(&resources).unwrap()).unwrap();
        assert_eq!(merged(&cached.restored()), effective);
    }
});
