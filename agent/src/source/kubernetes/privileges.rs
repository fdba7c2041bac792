//! What a container may do, by its `securityContext` or its OCI spec.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::model::capability;

/// containerd's defaults. CRI-O's are a subset.
const DEFAULTS: [&str; 14] = [
    "AUDIT_WRITE",
    "CHOWN",
    "DAC_OVERRIDE",
    "FOWNER",
    "FSETID",
    "KILL",
    "MKNOD",
    "NET_BIND_SERVICE",
    "NET_RAW",
    "SETFCAP",
    "SETGID",
    "SETPCAP",
    "SETUID",
    "SYS_CHROOT",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Privileges {
    pub capabilities: BTreeSet<String>,
    pub privileged: bool,
}

impl Default for Privileges {
    fn default() -> Self {
        Self::requested(&[], &[], false)
    }
}

impl Privileges {
    /// The privileges that a runtime grants for a `securityContext`. It applies `ALL` before single
    /// names.
    pub(crate) fn requested(add: &[String], drop: &[String], privileged: bool) -> Self {
        let all = || capability::names(capability::ALL).into_iter().collect();
        if privileged {
            return Self { capabilities: all(), privileged };
        }
        // Runtimes put CAP_ before a name that already has it, so such a name drops nothing.
        let drop: BTreeSet<_> = drop.iter().map(|name| name.to_ascii_uppercase()).collect();
        let mut add = names(add);
        let mut capabilities: BTreeSet<_> = match (add.remove("ALL"), drop.contains("ALL")) {
            (_, true) => BTreeSet::new(),
            (true, false) => all(),
            (false, false) => DEFAULTS.map(String::from).into(),
        };
        capabilities.extend(add);
        Self { capabilities: &capabilities - &drop, privileged }
    }

    /// Every capability in any set of an OCI spec, since the bounding set can be gained.
    pub(crate) fn granted<'a>(
        sets: impl IntoIterator<Item = &'a String>,
        privileged: bool,
    ) -> Self {
        Self { capabilities: names(sets), privileged }
    }
}

/// Names newer than this build are kept as they are.
fn names<'a>(written: impl IntoIterator<Item = &'a String>) -> BTreeSet<String> {
    let upper = written.into_iter().map(|name| name.trim().to_ascii_uppercase());
    upper
        .map(|name| name.strip_prefix("CAP_").unwrap_or(&name).to_owned())
        .filter(|name| !name.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn requested(add: &[&str], drop: &[&str]) -> BTreeSet<String> {
        let own = |names: &[&str]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
        Privileges::requested(&own(add), &own(drop), false).capabilities
    }

    #[test]
    fn single_names_apply_after_all() {
        assert_eq!(requested(&["cap_net_admin", " "], &["all"]), ["NET_ADMIN".into()].into());
        let most = requested(&["ALL"], &["net_raw"]);
        assert!(most.contains("SYS_ADMIN") && !most.contains("NET_RAW"));
    }

    #[test]
    fn net_raw_stays_unless_it_is_dropped_in_a_way_that_runtimes_heed() {
        assert!(requested(&[], &[]).contains("NET_RAW"));
        assert!(requested(&[], &["CAP_NET_RAW"]).contains("NET_RAW"));
        assert!(!requested(&[], &["NET_RAW"]).contains("NET_RAW"));
    }

    #[test]
    fn a_privileged_container_drops_nothing() {
        assert!(
            Privileges::requested(&[], &["ALL".into()], true).capabilities.contains("SYS_ADMIN")
        );
    }
}
