//! What an OCI bundle's `config.json` grants its container.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::model::capability;

const MAX_SIZE: u64 = 4 << 20;

/// The parts of a bundle that Culvert needs. `oci-spec` would refuse the whole file for one
/// misspelt capability.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Bundle {
    process: Process,
    linux: Linux,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Process {
    user: User,
    capabilities: BTreeMap<String, Option<Vec<String>>>,
    no_new_privileges: bool,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default)]
pub(crate) struct User {
    pub uid: u32,
    pub gid: u32,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
struct Linux {
    namespaces: Vec<Namespace>,
}

#[derive(Debug, Deserialize)]
struct Namespace {
    r#type: String,
    path: Option<PathBuf>,
}

impl Bundle {
    /// `None` if the folder has no whole `config.json`.
    pub(crate) fn read(folder: &Path) -> Option<Self> {
        let path = folder.join("config.json");
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
        serde_json::from_reader(BufReader::new(file.take(MAX_SIZE))).ok()
    }

    /// What the container holds or can gain.
    pub(crate) fn capabilities(&self) -> u64 {
        let sets = self.process.capabilities.iter();
        let within_reach =
            sets.filter(|(set, _)| *set != "bounding" || !self.process.no_new_privileges);
        capability::mask(within_reach.flat_map(|(_, names)| names.iter().flatten()))
    }

    pub(crate) fn user(&self) -> User {
        self.process.user
    }

    pub(crate) fn netns(&self) -> Option<&Path> {
        self.linux.namespaces.iter().find(|one| one.r#type == "network")?.path.as_deref()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_bounding_set_counts_unless_no_privilege_can_be_gained() {
        let sets =
            json!({"bounding": ["net_raw", " "], "permitted": ["CAP_KILL"], "ambient": null});
        for (locked, expected) in [(false, &["KILL", "NET_RAW"][..]), (true, &["KILL"])] {
            let spec = json!({"process": {"capabilities": sets, "noNewPrivileges": locked}});
            let bundle: Bundle = serde_json::from_value(spec).unwrap();
            assert_eq!(capability::names(bundle.capabilities()), expected);
        }
    }
}
