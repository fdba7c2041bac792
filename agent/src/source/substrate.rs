//! Agent Substrate's actors, from the folder that its node agent shares with its workers.
//!
//! ```text
//! ateoms/<worker pod UID>/                                           made when a worker starts
//! actors/<namespace>:<template>:<id>/bundles/<container>/config.json  there while an actor is placed
//! ```

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use crate::host::bundle::Bundle;
use crate::model::text::printable;
use crate::model::{Container, Identity, Workload, capability};

/// The worker's end of the veth to its actor. It is made anew at each activation.
pub const INTERFACE: &str = "ateom0";
/// What stands for a runtime. The bundles do not say whether it is gVisor or a microVM.
pub const RUNTIME: &str = "substrate";

/// How many of one actor's containers are read.
const MAX_CONTAINERS: usize = 64;

pub struct Folder(pub PathBuf);

#[derive(Clone, Debug)]
pub struct Actor {
    pub workload: Workload,
    /// The UID of the worker pod that it is placed on.
    pub worker: String,
    /// When its newest bundle was written.
    pub placed: SystemTime,
}

impl Folder {
    /// The folders in which a new worker or actor shows.
    pub fn watched(&self) -> [PathBuf; 3] {
        [self.0.clone(), self.0.join("ateoms"), self.0.join("actors")]
    }

    /// The UIDs of the worker pods that run on this node, or once did.
    pub fn workers(&self) -> impl Iterator<Item = String> {
        entries(&self.0.join("ateoms")).map(|(name, _)| name)
    }

    /// The actors that have bundles, the most recently placed first.
    pub fn actors(&self) -> Vec<Actor> {
        let folders = entries(&self.0.join("actors"));
        let mut actors: Vec<_> = folders.filter_map(|(name, path)| actor(name, &path)).collect();
        actors.sort_by_key(|actor| std::cmp::Reverse(actor.placed));
        actors
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = (String, PathBuf)> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| (printable(entry.file_name().as_encoded_bytes(), 255), entry.path()))
}

fn actor(id: String, folder: &Path) -> Option<Actor> {
    let (namespace, name) = id.split_once(':').filter(|(namespace, _)| !namespace.is_empty())?;
    let (mut containers, mut placements) = (Vec::new(), Vec::new());
    for (name, path) in entries(&folder.join("bundles")).take(MAX_CONTAINERS) {
        let Some(bundle) = Bundle::read(&path) else { continue };
        let written = fs::metadata(path.join("config.json")).and_then(|found| found.modified());
        let netns = bundle.netns().and_then(|netns| netns.file_name()?.to_str());
        let worker = netns.and_then(|netns| netns.strip_prefix("ateom:"));
        placements.extend(written.ok().zip(worker.map(|uid| printable(uid.as_bytes(), 255))));
        let (capabilities, user) = (capability::names(bundle.capabilities()), bundle.user());
        let (uid, gid) = (Some(user.uid), Some(user.gid));
        containers.push(Container { name, capabilities, uid, gid, ..Container::default() });
    }
    containers.sort_by(|a, b| a.name.cmp(&b.name));
    let (placed, worker) = placements.into_iter().max()?;
    let (namespace, name, key) = (namespace.to_owned(), name.to_owned(), format!("actor:{id}"));
    let identity = Identity { name, namespace, sandbox_id: id, ..Identity::default() };
    let runtime = RUNTIME.into();
    let workload = Workload { key, identity, runtime, containers, ..Workload::default() };
    Some(Actor { workload, worker, placed })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn folder(bundles: &[(&str, String)]) -> (tempfile::TempDir, Vec<Actor>) {
        let root = tempfile::tempdir().unwrap();
        for (path, config) in bundles {
            let bundle = root.path().join("actors").join(path);
            fs::create_dir_all(&bundle).unwrap();
            fs::write(bundle.join("config.json"), config).unwrap();
        }
        let actors = Folder(root.path().into()).actors();
        (root, actors)
    }

    fn config(process: serde_json::Value) -> String {
        let network = json!({"type": "network", "path": "/run/netns/ateom:w-1"});
        json!({"process": process, "linux": {"namespaces": [{"type": "pid"}, network]}}).to_string()
    }

    #[test]
    fn an_actor_is_known_by_its_folder_and_described_by_its_bundles() {
        let app =
            json!({"user": {"uid": 7}, "capabilities": {"bounding": ["kill", "", "CAP_KILL"]}});
        let (_root, actors) = folder(&[
            ("team:coder:a1/bundles/app", config(app)),
            ("team:coder:a1/bundles/pause", config(json!({}))),
        ]);
        let [Actor { workload, worker, .. }] = &actors[..] else { panic!("{actors:?}") };
        let Identity { namespace, name, sandbox_id, .. } = &workload.identity;
        assert_eq!(
            [namespace, name, sandbox_id, worker],
            ["team", "coder:a1", "team:coder:a1", "w-1"]
        );
        assert_eq!(workload.containers[0].capabilities, ["KILL"]);
        assert_eq!([0, 1].map(|index| workload.containers[index].uid), [Some(7), Some(0)]);
    }

    #[test]
    fn a_torn_bundle_or_a_stray_folder_is_no_actor() {
        let whole = config(json!({}));
        let (_root, actors) = folder(&[
            ("team:coder:a1/bundles/app", whole[..20].into()),
            ("team:coder:a2/bundles/app", "{}".into()),
            ("lost+found/bundles/app", whole),
        ]);
        assert!(actors.is_empty(), "{actors:?}");
    }
}
