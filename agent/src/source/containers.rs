//! The containers that `culvert hook` has announced.
//!
//! A runtime announces a container only once, so each has a record in the state folder for as long
//! as its cgroup exists.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::host::cgroup::{self, Cgroup};
use crate::host::folder;
use crate::host::process::Process;
use crate::model::{CgroupId, Identity, Workload, text};

/// The longest name or id that is shown, which is also the longest name of a pod.
const MAX_NAME: usize = 253;

/// A container that its runtime has created and not yet started. Its image may have chosen some of
/// the annotations.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announcement {
    pub id: String,
    pub name: String,
    pub annotations: BTreeMap<String, String>,
    /// Its first process.
    pub pid: u32,
    /// When that process started, in clock ticks since boot.
    pub started: u64,
    /// Its cgroup also holds the runtime, as with Podman's `--cgroups=disabled`.
    pub shares_cgroup: bool,
}

/// The agent's answer to an [`Announcement`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Admission {
    Start,
    /// The hook is to ask again.
    Wait(String),
    Refuse(String),
}

impl Announcement {
    fn first(&self) -> Process {
        Process { pid: self.pid, started: self.started }
    }

    /// The path below `root` of the container's cgroup.
    pub(crate) fn cgroup(&self, root: &Path) -> Result<String> {
        let unseen = "its process has ended, or the agent is not in the runtime's PID namespace";
        let listed = self.first().cgroup().filter(|_| self.first().is_alive()).context(unseen)?;
        let has_process = |path: &&str| {
            let members = fs::read_to_string(cgroup::path_of(root, path).join("cgroup.procs"));
            members.is_ok_and(|members| members.lines().any(|pid| pid.parse() == Ok(self.pid)))
        };
        // `root` may lie anywhere in the hierarchy, so any tail of the path could be the one below it.
        let tails = listed.match_indices('/').map(|(at, _)| &listed[at..]);
        let mut tails = tails.filter(|tail| tail.split('/').all(|name| name != ".."));
        let path = tails.find(has_process).with_context(|| {
            format!("its cgroup {listed} is not below the agent's --cgroup-root")
        })?;
        // crun puts the processes in a child of the container's cgroup.
        let is_own =
            |parent: &&str| parent.rsplit('/').next().is_some_and(|name| name.contains(&*self.id));
        Ok(path.strip_suffix("/container").filter(is_own).unwrap_or(path).to_owned())
    }

    pub(crate) fn workload(&self, path: &str) -> Workload {
        let name = text::printable(self.name.as_bytes(), MAX_NAME);
        let id = text::printable(self.id.as_bytes(), MAX_NAME);
        let identity = Identity {
            sandbox_id: name.clone(),
            name,
            labels: [(Identity::CONTAINER_ID.to_owned(), id)].into(),
            annotations: self.annotations.clone(),
            cgroup: Some(path.to_owned()),
            ..Identity::default()
        };
        Workload { key: path.to_owned(), identity, ..Workload::default() }
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    cgroup: String,
    container: Announcement,
}

pub(crate) struct Containers {
    dir: PathBuf,
    /// By the cgroup's path.
    known: BTreeMap<String, (Cgroup, Announcement)>,
}

impl Containers {
    /// Reads the records in `dir`, and removes those of containers that have gone meanwhile.
    pub(crate) fn load(dir: PathBuf, root: &Path) -> Self {
        let mut known = BTreeMap::new();
        for file in fs::read_dir(&dir).into_iter().flatten().flatten().map(|entry| entry.path()) {
            let id = file.file_stem().and_then(|stem| stem.to_str()?.parse().ok()).map(CgroupId);
            let Some(id) = id else { continue };
            let read = || {
                let record: Record = serde_json::from_slice(&fs::read(&file).ok()?).ok()?;
                let cgroup = Cgroup::at(cgroup::path_of(root, &record.cgroup)).ok()?;
                (cgroup.id() == id).then_some((record.cgroup, (cgroup, record.container)))
            };
            match read() {
                Some((path, container)) => drop(known.insert(path, container)),
                // A cgroup outside a wrong `--cgroup-root` keeps its record for the next agent.
                None if cgroup::is_removed(root, id) => drop(fs::remove_file(file)),
                None => {}
            }
        }
        Self { dir, known }
    }

    /// Records that `container` has the cgroup `path`, in place of any earlier one there.
    pub(crate) fn add(&mut self, root: &Path, path: &str, container: &Announcement) -> Result<()> {
        self.forget_if_removed(path);
        match self.known.get(path) {
            Some((_, known)) if known == container => return Ok(()),
            Some((_, other)) => ensure!(
                other.first() == container.first() || !other.first().is_alive(),
                "it shares its cgroup with the container {}",
                other.name
            ),
            None => {}
        }
        let cgroup = Cgroup::at(cgroup::path_of(root, path)).context("its cgroup has gone")?;
        let record = Record { cgroup: path.to_owned(), container: container.clone() };
        folder::replace(&self.file(&cgroup), &serde_json::to_vec(&record)?)
            .context("the agent cannot write its state folder")?;
        self.known.insert(record.cgroup, (cgroup, record.container));
        Ok(())
    }

    /// Forgets the container at `path` unless its cgroup exists. A later cgroup may have that path.
    pub(crate) fn forget_if_removed(&mut self, path: &str) {
        if let Some((cgroup, _)) = self.known.get(path).filter(|(cgroup, _)| !cgroup.exists()) {
            let _ = fs::remove_file(self.file(cgroup));
            self.known.remove(path);
        }
    }

    pub(crate) fn get(&self, path: &str) -> Option<&Announcement> {
        self.known.get(path).map(|(_, container)| container)
    }

    pub(crate) fn paths(&self) -> Vec<String> {
        self.known.keys().cloned().collect()
    }

    fn file(&self, cgroup: &Cgroup) -> PathBuf {
        self.dir.join(format!("{}.json", cgroup.id()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn container(name: &str, first: Process) -> Announcement {
        let Process { pid, started } = first;
        let (id, name, annotations) = ("c0".into(), name.into(), [].into());
        Announcement { id, name, annotations, pid, started, shares_cgroup: false }
    }

    #[test]
    fn a_name_becomes_bounded_printable_text() {
        let name = format!("\x1b[2J{}", "x".repeat(9999));
        let identity = container(&name, Process::default()).workload("/box").identity;
        assert!(identity.name.starts_with(r"\x1b[2Jxx") && identity.name.len() < 300);
        assert!(identity.is_container());
    }

    #[test]
    fn a_cgroup_passes_to_another_container_only_when_the_first_has_ended() {
        let (dir, root) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        fs::create_dir(root.path().join("box")).unwrap();
        let load = || Containers::load(dir.path().into(), root.path());
        let alive = Process::find(std::process::id()).unwrap();
        let ended = Process { started: alive.started + 1, ..alive };

        load().add(root.path(), "/box", &container("ended", ended)).unwrap();
        load().add(root.path(), "/box", &container("running", alive)).unwrap();
        let error = load().add(root.path(), "/box", &container("third", ended)).unwrap_err();
        assert_eq!(error.to_string(), "it shares its cgroup with the container running");
        assert_eq!(load().get("/box").unwrap().name, "running");
    }
}
