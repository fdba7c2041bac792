//! One worker pod's network namespaces: its own, and those that it creates for actors.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use tokio::sync::Notify;
use tokio_util::task::AbortOnDropHandle;

use super::SHARED_NETNS;
use super::folders::{Bundles, entries};
use crate::host::cgroup::Cgroup;
use crate::host::gateway;
use crate::host::interfaces::{self, Interface};
use crate::host::netns::{Changes, Netns};
use crate::host::process::Process;
use crate::host::readable::readable;

/// An actor's namespace is named with its UID after one of these. The second is from before 1.0.
const ACTOR_NETNS: [&str; 2] = ["worker-actor:", "ateom-actor:"];
/// Under gVisor, the name of an actor's gateway namespace has this suffix.
const GATEWAY_SUFFIX: &str = "-at";
/// How many of a worker pod's mount namespaces are searched.
const MAX_CONTAINERS: usize = 16;

type Task = AbortOnDropHandle<()>;

pub(super) struct Worker {
    /// The process through which the pod's network namespace was found.
    first: Process,
    pub cgroup: Cgroup,
    pub network: Network,
    /// The oldest process of each container, by mount namespace, and the task that watches its
    /// mounts.
    containers: BTreeMap<u64, (Process, Task)>,
    /// The actors' namespaces, by actor UID and by whether it is the gateway namespace.
    pub actors: BTreeMap<(String, bool), Network>,
    /// The name of a namespace that belongs to no known layout.
    pub unknown: Option<String>,
    /// A process is in neither the pod's network namespace nor the node's, as an actor's runtime
    /// is.
    pub hosts_a_sandbox: bool,
}

/// A network namespace and its interfaces.
pub(super) struct Network {
    pub netns: Arc<Netns>,
    pub cookie: u64,
    pub interfaces: Vec<Interface>,
    /// The bundles of the actor that this namespace was created for, as last read.
    pub bundles: Bundles,
    is_outdated: Arc<AtomicBool>,
    _watch: Task,
}

impl Worker {
    pub(super) fn open(cgroup: &Cgroup, wake: &Arc<Notify>) -> Result<Self> {
        // An actor's runtime is in this cgroup too, but it is younger and in another namespace.
        let first = processes(cgroup).into_iter().find(has_left_the_nodes_network);
        let first = first.context("it has no process in a network namespace of its own")?;
        let network = Netns::open(&first.path("ns/net")).and_then(|own| Network::watch(own, wake));
        let network = network.context("cannot enter its network namespace")?;
        let (containers, actors, unknown, hosts_a_sandbox) = Default::default();
        let cgroup = cgroup.clone();
        Ok(Self { first, cgroup, network, containers, actors, unknown, hosts_a_sandbox })
    }

    /// False once the pod may have another network namespace, as after its sandbox is recreated.
    pub(super) fn is_current(&self) -> bool {
        self.first.is_alive() && self.network.netns.is(&self.first.path("ns/net"))
    }

    /// Reads what has changed. After an error, nothing is known to have been removed.
    pub(super) fn refresh(&mut self, cgroup: &Cgroup, wake: &Arc<Notify>) -> Result<()> {
        let before = self.containers.len();
        self.containers
            .retain(|mounts, (one, _)| one.is_alive() && one.namespace("mnt") == Some(*mounts));
        // A busy worker has many processes, and the container that names its actors is known.
        if self.actors.is_empty() || self.containers.len() < before {
            self.find_containers(cgroup, wake).context("cannot watch its mounts")?;
        }
        self.find_actors(wake)?;
        let mut networks = self.actors.values_mut().chain([&mut self.network]);
        networks.try_for_each(Network::refresh).context("cannot list its interfaces")
    }

    fn find_containers(&mut self, cgroup: &Cgroup, wake: &Arc<Notify>) -> io::Result<()> {
        self.hosts_a_sandbox = false;
        for process in processes(cgroup) {
            let (net, Some(mounts)) = (process.path("ns/net"), process.namespace("mnt")) else {
                continue;
            };
            if !self.network.netns.is(&net) {
                self.hosts_a_sandbox |= has_left_the_nodes_network(&process);
            } else if self.containers.len() < MAX_CONTAINERS
                && !self.containers.contains_key(&mounts)
            {
                self.containers.insert(mounts, (process, watch_mounts(process, wake)?));
            }
        }
        Ok(())
    }

    /// A worker mounts namespaces in its container's own `/run/netns`, which the node does not see.
    fn find_actors(&mut self, wake: &Arc<Notify>) -> Result<()> {
        let mut found = BTreeMap::new();
        self.unknown = None;
        for (process, _) in self.containers.values() {
            // A file that is no namespace yet is about to be mounted on, which wakes the agent
            // again.
            let named = entries(&process.path("root/run/netns"))?.into_iter();
            for (name, path) in named.filter(|(_, path)| Netns::is_one(path)) {
                match ACTOR_NETNS.iter().find_map(|prefix| name.strip_prefix(prefix)) {
                    Some(rest) => {
                        let gateway = rest.strip_suffix(GATEWAY_SUFFIX);
                        found.insert((gateway.unwrap_or(rest).to_owned(), gateway.is_some()), path);
                    }
                    None if name.starts_with(SHARED_NETNS) => {}
                    None => self.unknown = Some(name),
                }
            }
        }
        self.actors.retain(|key, known| found.get(key).is_some_and(|path| known.netns.is(path)));
        found.retain(|key, _| !self.actors.contains_key(key));
        for (key, path) in found {
            let failure = || format!("cannot enter {}", path.display());
            let netns = Netns::open(&path).with_context(failure)?;
            ensure!(!netns.is_the_nodes(), "{} is the node's network namespace", path.display());
            self.actors.insert(key, Network::watch(netns, wake).with_context(failure)?);
        }
        Ok(())
    }
}

impl Network {
    fn watch(netns: Netns, wake: &Arc<Notify>) -> io::Result<Self> {
        let is_outdated = Arc::new(AtomicBool::new(true));
        let (changes, wake, flag) =
            (Changes::of(&netns)?, Arc::clone(wake), Arc::clone(&is_outdated));
        let task = tokio::spawn(async move {
            loop {
                changes.next().await;
                flag.store(true, Relaxed);
                wake.notify_one();
            }
        });
        let (_watch, (interfaces, bundles)) = (AbortOnDropHandle::new(task), Default::default());
        let (cookie, netns) = (netns.cookie()?, Arc::new(netns));
        Ok(Self { netns, cookie, interfaces, bundles, is_outdated, _watch })
    }

    fn refresh(&mut self) -> io::Result<()> {
        if self.is_outdated.swap(false, Relaxed) {
            let listed = interfaces::list(&self.netns);
            self.interfaces = listed.inspect_err(|_| self.is_outdated.store(true, Relaxed))?;
            self.interfaces.retain(|one| !gateway::is_outer_end(one));
        }
        Ok(())
    }
}

fn has_left_the_nodes_network(process: &Process) -> bool {
    process.namespace("net").is_some_and(|inode| !Netns::is_home(inode))
}

/// A cgroup's processes, the oldest first.
fn processes(cgroup: &Cgroup) -> Vec<Process> {
    let mut all: Vec<_> = cgroup.processes().pids.into_iter().filter_map(Process::find).collect();
    all.sort();
    all
}

/// Wakes the agent at each mount or unmount in a process's mount namespace.
fn watch_mounts(process: Process, wake: &Arc<Notify>) -> io::Result<Task> {
    let (table, wake) = (readable(File::open(process.path("mountinfo"))?)?, Arc::clone(wake));
    Ok(AbortOnDropHandle::new(tokio::spawn(async move {
        while let Ok(mut ready) = table.readable().await {
            ready.clear_ready();
            wake.notify_one();
        }
    })))
}
