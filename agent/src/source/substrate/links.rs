//! Decides which of a worker's interfaces carry which actor's frames.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;

use culvert_ebpf::InterfaceKey;

use super::folders::Bundles;
use super::worker::{Network, Worker};
use super::{Actor, Observation, Substrate};
use crate::host::cgroup::Cgroup;
use crate::host::interfaces::{Interface, Peer};
use crate::host::netns::Netns;

/// The worker's end of the veth to its only actor. It is created anew at each activation.
const SHARED_VETH: &str = "ateom0";
/// Where the later layout relays its actors' DNS.
const RELAY: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(169, 254, 17, 1), 53));

/// An interface on which an actor's frames arrive.
#[derive(Clone)]
pub(crate) struct Link {
    pub netns: Arc<Netns>,
    /// The interface's key in the kernel's maps.
    pub key: InterfaceKey,
    pub interface: Interface,
    pub worker: String,
    /// The only name server that the actor can reach, if its layout has one.
    pub resolver: Option<SocketAddr>,
    /// The actors that it may belong to, the likeliest first.
    pub candidates: Vec<Actor>,
    /// False if it may instead belong to an actor whose bundles cannot be read.
    pub is_certain: bool,
}

/// A worker, with the ways on that its actors' packets have.
pub(crate) struct WorkerPod {
    pub uid: String,
    pub cgroup: Cgroup,
    pub netns: Arc<Netns>,
    /// The interfaces that lead out of the pod.
    pub uplinks: Vec<InterfaceKey>,
    /// What the sandbox id of each of its actors begins with. It is empty if they may have any.
    pub id_prefix: String,
}

impl Substrate {
    pub(super) fn worker_pod(&self, uid: &str, worker: &Worker) -> WorkerPod {
        let Network { netns, cookie, interfaces, .. } = &worker.network;
        let uplinks = interfaces.iter().filter(|one| match one.peer {
            Peer::Node(_) => true,
            Peer::Elsewhere => one.kind != "veth",
            Peer::Here => one.kind.is_empty(),
        });
        let key = |one: &Interface| InterfaceKey { netns: *cookie, index: one.index.into() };
        let unnamed = self.actor(&Bundles::default(), uid);
        let unnamed = unnamed.filter(|_| self.folders.has_later_layout(uid));
        WorkerPod {
            uid: uid.to_owned(),
            cgroup: worker.cgroup.clone(),
            netns: Arc::clone(netns),
            uplinks: uplinks.map(key).collect(),
            id_prefix: unnamed.map(|actor| actor.workload.identity.sandbox_id).unwrap_or_default(),
        }
    }

    /// Adds a worker's links to `seen`, and a problem if it may have others.
    pub(super) fn find_links(
        &self,
        uid: &str,
        worker: &Worker,
        placed: &[Bundles],
        seen: &mut Observation,
    ) {
        let before = seen.links.len();
        seen.links.extend(self.shared_link(uid, worker, placed));
        self.find_own_links(uid, worker, seen);
        let is_idle = worker.actors.is_empty() && seen.links.len() == before;
        let problem = match &worker.unknown {
            Some(name) => format!("its network namespace {name} belongs to no known layout"),
            None if is_idle && worker.hosts_a_sandbox => {
                "it runs a sandbox whose network namespace belongs to no known layout".into()
            }
            None => return,
        };
        seen.problems.entry(uid.to_owned()).or_insert(problem);
    }

    fn shared_link(&self, uid: &str, worker: &Worker, placed: &[Bundles]) -> Option<Link> {
        let veth = worker.network.interfaces.iter().find(|one| one.name == SHARED_VETH)?;
        let is_here = |bundles: &&Bundles| bundles.worker.as_deref() == Some(uid);
        let mut newer = placed.iter().take_while(|bundles| !is_here(bundles));
        let is_certain = newer.all(|bundles| bundles.worker.is_some() || bundles.is_complete);
        let candidates =
            placed.iter().filter(is_here).filter_map(|bundles| self.actor(bundles, uid));
        Some(Link {
            is_certain,
            resolver: None,
            ..link(uid, &worker.network, veth, candidates.collect())
        })
    }

    fn find_own_links(&self, uid: &str, worker: &Worker, seen: &mut Observation) {
        for ((name, is_gateway), network) in &worker.actors {
            let actor = self.actor(&network.bundles, uid);
            let links = network.interfaces.iter().filter(|one| match one.kind.as_str() {
                "veth" => *is_gateway,
                kind => kind == "tun" && one.is_ethernet,
            });
            seen.links
                .extend(links.map(|one| link(uid, network, one, Vec::from_iter(actor.clone()))));
            if *is_gateway {
                continue;
            }
            seen.placed.extend(actor.map(|actor| (actor, true)));
            // Each interface that leaves the actor's namespace must end in the gateway namespace.
            let gateway = worker.actors.get(&(name.clone(), true));
            let ends =
                gateway.iter().flat_map(|one| &one.interfaces).filter(|one| one.kind == "veth");
            let mut leaving = network.interfaces.iter().filter(|one| one.peer != Peer::Here);
            if let Some(Interface { name: interface, .. }) = leaving.nth(ends.count()) {
                let problem = format!(
                    "the interface {interface} of its actor {name} leads to no gateway namespace"
                );
                seen.problems.entry(uid.to_owned()).or_insert(problem);
            }
        }
    }
}

fn link(worker: &str, network: &Network, interface: &Interface, candidates: Vec<Actor>) -> Link {
    let key = InterfaceKey { netns: network.cookie, index: interface.index.into() };
    let (netns, interface) = (Arc::clone(&network.netns), interface.clone());
    Link {
        netns,
        key,
        interface,
        worker: worker.to_owned(),
        resolver: Some(RELAY),
        candidates,
        is_certain: true,
    }
}
