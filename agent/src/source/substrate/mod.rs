//! Finds Agent Substrate's actors, and the interface on which each one's frames arrive.
//!
//! Every actor has the same address, so only that interface identifies it. There are two layouts:
//!
//! - In June 2026 a worker pod runs one actor at a time, behind the veth `ateom0` in the pod's own
//!   network namespace. The actor's bundles name the worker.
//! - Later, a worker runs several, each in a namespace that is named after its UID. A microVM has a
//!   tap there. gVisor has a veth, whose other end is in a second, gateway namespace.
//!
//! A frame passes tc on these interfaces before nftables redirects it, so it still has its original
//! destination.

mod folders;
mod links;
mod worker;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::Notify;

use super::kubernetes::Tree;
use crate::host::cgroup::{self, Cgroup};
use crate::model::{CgroupId, Identity, Workload};
use folders::{Bundles, Folders};
pub(crate) use links::{Link, WorkerPod};
use worker::Worker;

/// The runtime of every actor. The bundles do not say whether it is gVisor or a microVM.
pub(crate) const RUNTIME: &str = "substrate";

/// In the earlier layout, the actor's network namespace is named with the worker pod's UID after
/// this.
const SHARED_NETNS: &str = "ateom:";
const POOL_LABEL: &str = "ate.dev/worker-pool";
/// How often everything is read without an inotify event, since the folders may not exist yet.
const POLL: Duration = Duration::from_secs(5);
const SOON: Duration = Duration::from_millis(50);
/// A worker is inconsistent for a moment while it starts or stops an actor. Only a problem that
/// lasts this long is reported.
const GRACE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Actor {
    pub workload: Workload,
    /// The UID of the worker pod that it is placed on.
    pub worker: String,
    /// False if it may have containers, and so capabilities, that `workload` lacks.
    pub is_complete: bool,
}

#[derive(Default)]
pub(crate) struct Observation {
    pub links: Vec<Link>,
    pub workers: Vec<WorkerPod>,
    /// The actors that are placed on this node, and whether each one's worker runs.
    pub placed: Vec<(Actor, bool)>,
    /// The workers that could not be read. Their links may exist though they are not listed.
    pub unreadable: BTreeSet<String>,
    pub problems: Problems,
}

/// Why a worker's actors may not all be found, by its pod's UID. The empty key is the node.
type Problems = BTreeMap<String, String>;

/// What Kubernetes says of a pod.
#[derive(Clone, PartialEq)]
struct Pod {
    namespace: String,
    name: String,
    pool: Option<String>,
    running: bool,
}

pub(crate) struct Substrate {
    folders: Folders,
    cgroup_root: PathBuf,
    /// This is opened at the first worker, so that a node without Substrate does not pay for it.
    tree: Option<Tree>,
    /// The node's pods by UID, or `None` if Kubernetes is not a source.
    pods: Option<HashMap<String, Pod>>,
    /// The running workers by pod UID. `None` is one that could not be opened.
    workers: BTreeMap<String, Option<Worker>>,
    problem_since: BTreeMap<String, Instant>,
    wake: Arc<Notify>,
    next_poll: Instant,
}

impl Substrate {
    pub(crate) fn new(
        roots: Vec<PathBuf>,
        cgroup_root: PathBuf,
        kubernetes: bool,
    ) -> io::Result<Self> {
        let (folders, pods) = (Folders::new(roots)?, kubernetes.then(HashMap::new));
        let (tree, workers, problem_since, wake) = Default::default();
        Ok(Self {
            folders,
            cgroup_root,
            tree,
            pods,
            workers,
            problem_since,
            wake,
            next_poll: Instant::now(),
        })
    }

    /// Waits until an actor may have come or gone. It is safe to cancel.
    pub(crate) async fn changed(&mut self) {
        tokio::select! {
            _ = self.folders.watcher.next() => {}
            () = self.wake.notified() => {}
            () = tokio::time::sleep_until(self.next_poll.into()) => self.next_poll = Instant::now() + POLL,
        }
    }

    /// Makes [`Self::changed`] return soon. An actor can cause this, so it does not do so at once.
    pub(crate) fn poll_soon(&mut self) {
        self.next_poll = self.next_poll.min(Instant::now() + SOON);
    }

    /// Records a pod, which may be a worker.
    pub(crate) fn update_pod(&mut self, workload: &Workload) {
        let Some(pods) = &mut self.pods else { return };
        let Identity { namespace, name, labels, .. } = &workload.identity;
        let (namespace, name, pool) =
            (namespace.clone(), name.clone(), labels.get(POOL_LABEL).cloned());
        let pod = Pod { namespace, name, pool, running: workload.running };
        if pods.insert(workload.key.clone(), pod.clone()).as_ref() != Some(&pod)
            && pod.pool.is_some()
        {
            self.wake.notify_one();
        }
    }

    /// A worker that still runs is remembered, since its actors are named after it.
    pub(crate) fn remove_pod(&mut self, uid: &str) {
        match self.pods.as_mut() {
            Some(pods) if self.workers.contains_key(uid) => {
                pods.entry(uid.to_owned()).and_modify(|pod| pod.running = false);
            }
            Some(pods) => drop(pods.remove(uid)),
            None => {}
        }
    }

    /// The namespace and name of a worker's pod. Without Kubernetes, the name is its UID.
    pub(crate) fn identity_of(&self, worker: &str) -> Identity {
        let pod = self.pods.as_ref().and_then(|pods| pods.get(worker));
        let name = pod.map_or(worker, |pod| &pod.name);
        let namespace = pod.map_or(RUNTIME, |pod| &pod.namespace).to_owned();
        let name = if name.is_empty() { RUNTIME.into() } else { format!("worker:{name}") };
        Identity { sandbox_id: name.clone(), name, namespace, ..Identity::default() }
    }

    pub(crate) fn observe(&mut self) -> Observation {
        let mut seen = Observation::default();
        if let Err(error) = self.refresh_workers(&mut seen) {
            seen.problems.insert(String::new(), format!("{error:#}"));
            seen.unreadable.extend(self.workers.keys().cloned().chain([String::new()]));
        }
        // The bundles are read after the interfaces, since they are written before a veth is
        // created.
        let placed = self.folders.placed().unwrap_or_else(|error| {
            seen.problems.insert(String::new(), format!("{error:#}"));
            Vec::new()
        });
        for bundles in &placed {
            let Some(worker) = &bundles.worker else { continue };
            let runs = self.workers.contains_key(worker);
            seen.placed.extend(self.actor(bundles, worker).map(|actor| (actor, runs)));
        }
        for (uid, worker) in &self.workers {
            if let Some(worker) = worker {
                self.find_links(uid, worker, &placed, &mut seen);
                seen.workers.push(self.worker_pod(uid, worker));
            }
        }
        seen
    }

    /// Whether a worker's cgroup is known to have been removed.
    pub(crate) fn is_removed(&self, worker: CgroupId) -> bool {
        cgroup::is_removed(&self.cgroup_root, worker)
    }

    /// Returns the problems that have lasted for [`GRACE`], and schedules a poll for the others.
    pub(crate) fn lasting(&mut self, mut problems: Problems) -> Problems {
        let now = Instant::now();
        self.problem_since.retain(|worker, _| problems.contains_key(worker));
        problems.retain(|worker, _| {
            let due = *self.problem_since.entry(worker.clone()).or_insert(now) + GRACE;
            if due > now {
                self.next_poll = self.next_poll.min(due);
            }
            due <= now
        });
        problems
    }

    /// Follows the workers that have started, and forgets those whose cgroups are empty or removed.
    fn refresh_workers(&mut self, seen: &mut Observation) -> Result<()> {
        let mut named = self.folders.workers()?;
        named.extend(self.folders.placed().into_iter().flatten().filter_map(|actor| actor.worker));
        named.extend(self.workers.keys().cloned());
        if self.tree.is_none() && !named.is_empty() {
            self.tree = Some(Tree::open(self.cgroup_root.clone())?);
        }
        if let Some(tree) = &mut self.tree {
            tree.drain();
        }
        for uid in named {
            let path = self.tree.as_ref().and_then(|tree| tree.pod(&uid));
            let cgroup = path.map(|path| Cgroup::at(cgroup::path_of(&self.cgroup_root, path)));
            let outcome = match cgroup {
                Some(Ok(cgroup)) if cgroup.is_populated() => self.refresh_worker(&uid, &cgroup),
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
                _ => {
                    if self.workers.remove(&uid).is_some()
                        && let Some(pods) = &mut self.pods
                    {
                        pods.retain(|known, pod| *known != uid || pod.running);
                    }
                    continue;
                }
            };
            if let Err(error) = outcome {
                seen.problems.insert(uid.clone(), format!("{error:#}"));
                seen.unreadable.insert(uid);
            }
        }
        // Anyone can set the label, so such a pod is reported and never entered.
        for (uid, pod) in self.pods.iter().flatten() {
            if pod.pool.is_some() && pod.running && !self.workers.contains_key(uid) {
                let problem = "it has no folder in --substrate-dir, or no cgroup";
                seen.problems.insert(uid.clone(), problem.into());
            }
        }
        Ok(())
    }

    fn refresh_worker(&mut self, uid: &str, cgroup: &Cgroup) -> Result<()> {
        let slot = self.workers.entry(uid.to_owned()).or_default();
        let worker = match slot.take().filter(Worker::is_current) {
            Some(worker) => slot.insert(worker),
            None => slot.insert(Worker::open(cgroup, &self.wake)?),
        };
        let outcome = worker.refresh(cgroup, &self.wake);
        for ((actor, _), network) in &mut worker.actors {
            if !network.bundles.is_complete {
                network.bundles = self.folders.bundles(actor);
            }
        }
        outcome
    }

    /// Returns `None` while Kubernetes has not reported the worker pod that names the actor.
    ///
    /// The later layout stores only a UID on the node, so the worker's namespace and pool take the
    /// places of the actor's namespace and template.
    fn actor(&self, bundles: &Bundles, worker: &str) -> Option<Actor> {
        let id = &bundles.actor;
        let (namespace, name) = match (id.split_once(':'), &self.pods) {
            (Some((namespace, name)), _) if !namespace.is_empty() => (namespace, name.to_owned()),
            (_, None) => (RUNTIME, format!("{worker}:{id}")),
            (_, Some(pods)) => {
                let Pod { namespace, name, pool, .. } = pods.get(worker)?;
                (namespace.as_str(), format!("{}:{id}", pool.as_ref().unwrap_or(name)))
            }
        };
        let (sandbox_id, namespace) = (format!("{namespace}:{name}"), namespace.to_owned());
        let workload = Workload {
            key: format!("actor:{id}"),
            identity: Identity { name, namespace, sandbox_id, ..Identity::default() },
            runtime: RUNTIME.into(),
            containers: bundles.containers.clone(),
            ..Workload::default()
        };
        Some(Actor { workload, worker: worker.to_owned(), is_complete: bundles.is_complete })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An agent under Kubernetes that knows the running worker pod `w` of the pool `coders`.
    fn substrate() -> (tempfile::TempDir, Substrate) {
        let root = tempfile::tempdir().unwrap();
        let mut substrate =
            Substrate::new(vec![root.path().into()], root.path().into(), true).unwrap();
        let labels = [(POOL_LABEL.into(), "coders".into())].into();
        let identity = Identity {
            name: "coders-x".into(),
            namespace: "team".into(),
            labels,
            ..Identity::default()
        };
        substrate.update_pod(&Workload {
            key: "w".into(),
            identity,
            running: true,
            ..Workload::default()
        });
        (root, substrate)
    }

    fn sandbox_id(substrate: &Substrate, folder: &str, worker: &str) -> Option<String> {
        let bundles = Bundles { actor: folder.into(), ..Bundles::default() };
        Some(substrate.actor(&bundles, worker)?.workload.identity.sandbox_id)
    }

    #[tokio::test]
    async fn an_actor_is_named_by_its_folder_or_else_by_its_workers_namespace_and_pool() {
        let (_root, substrate) = substrate();
        assert_eq!(sandbox_id(&substrate, "web:coder:a1", "w").unwrap(), "web:coder:a1");
        assert_eq!(sandbox_id(&substrate, "92c5", "w").unwrap(), "team:coders:92c5");
        assert_eq!(sandbox_id(&substrate, "92c5", "unreported"), None);
    }

    #[tokio::test]
    async fn an_actor_keeps_its_name_while_its_force_deleted_worker_runs() {
        let (_root, mut substrate) = substrate();
        substrate.workers.insert("w".into(), None);
        substrate.remove_pod("w");
        assert_eq!(sandbox_id(&substrate, "92c5", "w").unwrap(), "team:coders:92c5");
    }

    #[tokio::test]
    async fn a_worker_pod_that_no_folder_names_is_a_problem_until_it_is_gone() {
        let (_root, mut substrate) = substrate();
        assert!(substrate.observe().problems["w"].contains("--substrate-dir"));
        assert_eq!(substrate.identity_of("w").name, "worker:coders-x");
        substrate.remove_pod("w");
        assert!(substrate.observe().problems.is_empty());
    }
}
