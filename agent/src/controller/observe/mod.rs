//! The first step of a pass: reads what really runs in a sandbox. It changes nothing.
//!
//! A process that is exiting, unreadable or ambiguous makes the observation partial. A partial
//! observation keeps what earlier ones found, and is soon made again.

mod containers;
mod members;
mod network;
mod roles;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) use containers::Instance;
use members::Members;
pub(crate) use network::Network;
#[cfg(test)]
pub(crate) use roles::Anchor;
use roles::Hints;
pub(crate) use roles::{Role, Roles};

use crate::host::cgroup::Cgroup;
use crate::host::interfaces::Interface;
use crate::host::netns::Netns;
use crate::host::process::Process;
use crate::host::users;
use crate::model::capability::{REWRITING, mask};
use crate::model::{CgroupId, UidMap, Workload};
use crate::source::substrate::Link;

#[derive(Clone, Debug, Default)]
pub(crate) struct Observed {
    pub populated: bool,
    pub roles: Roles,
    /// The PIDs to poll, if the sandbox is not a pod and its anchor is in the node's PID namespace. A
    /// runtime can then start beside the anchor at any time, and a cgroup that is already populated
    /// sends no event for that.
    pub watched_pids: Option<Vec<u32>>,
    pub uid_map: Option<UidMap>,
    pub containers: Vec<Instance>,
    /// What its bundle grants the workload of a gVisor sandbox that is not a pod, if that can be read.
    pub guest_capabilities: Option<u64>,
    /// It is an actor, and may have containers, and so capabilities, that its description lacks.
    pub is_undescribed: bool,
    /// The only name server that it can reach, if its platform gives it just one.
    pub resolver: Option<SocketAddr>,
    /// The interface that an actor's frames arrive on, unless it has several.
    pub only_link: Option<Interface>,
    /// The cgroup holds the agent, whose own sockets must never be hooked.
    pub holds_agent: bool,
    /// The sandbox's network namespace. It is kept for a while after its last process ends, in case
    /// another starts in it.
    pub netns: Option<Arc<Netns>>,
    pub network: Option<Network>,
    /// Why the network namespace could not be read. `network` is then the last good reading.
    pub network_error: Option<String>,
}

impl Observed {
    /// `rewrites` says that the sandbox was able to rewrite its packets at an earlier pass.
    pub(crate) fn read(
        cgroup: &Cgroup,
        workload: &Workload,
        rewrites: bool,
        before: &Self,
    ) -> Self {
        let mut now = Self { netns: before.netns.clone(), ..Self::default() };
        now.populated = cgroup.is_populated();
        // A pod's later processes are its containers, which say nothing more about the pod itself.
        let is_known = workload.is_pod()
            && before.is_settled()
            && before.roles.anchor.is_some_and(|anchor| anchor.process.is_alive());
        let members =
            if now.populated && !is_known { Members::read(cgroup) } else { Members::default() };
        now.holds_agent = members.list.iter().any(|one| one.process.pid == std::process::id());
        if is_known {
            now.roles = before.roles;
        } else if now.populated {
            let hints = Hints {
                is_isolated_pod: workload.is_pod() && !workload.host_pid,
                has_packet_socket: before.network.as_ref().is_some_and(|own| own.has_packet_socket),
                has_tap: before.network.as_ref().is_some_and(Network::has_tap),
            };
            now.roles = Roles::of(&members, hints, &before.roles);
        }
        if let Some(sentry) =
            now.roles.started().filter(|_| now.roles.is_gvisor() && !workload.is_pod())
        {
            let is_same = before.roles.anchor.is_some_and(|one| one.process == sentry.process);
            let read = || members.list.iter().find(|one| one.process == sentry.process)?.bundle();
            let known = before.guest_capabilities.filter(|_| is_same);
            now.guest_capabilities = known.or_else(|| Some(read()?.capabilities()));
        }
        now.watched_pids =
            (now.roles.shares_host_pids() && !workload.is_pod()).then(|| members.pids.clone());
        now.uid_map = now.roles.started().and_then(|anchor| {
            let is_same = before.roles.anchor.is_some_and(|one| one.process == anchor.process);
            let known = before.uid_map.clone().filter(|_| is_same);
            let fixed = known.clone().filter(|_| before.roles.is_final());
            fixed.or_else(|| users::uid_map(anchor.process)).or(known)
        });

        let declared = workload.containers.iter().fold(0, |all, one| all | mask(&one.capabilities));
        let rewrites = rewrites || declared & mask(REWRITING) != 0;
        if let Err(error) = now.read_network(workload, &members, rewrites) {
            (now.network, now.network_error) = (before.network.clone(), Some(error.to_string()));
        }
        now.containers = match now.roles.started() {
            _ if workload.is_pod() => {
                let find =
                    |one| Instance::of_pod(cgroup, one, now.netns.as_deref(), &before.containers);
                workload.containers.iter().filter_map(find).collect()
            }
            Some(anchor) => {
                let is_partial = now.roles.is_partial;
                vec![Instance::of_cgroup(anchor, &members, is_partial, &before.containers)]
            }
            None if now.roles.is_partial => before.containers.clone(),
            None => Vec::new(),
        };
        now
    }

    /// An actor has no processes on this kernel, and no network namespace to read. Its id stands for
    /// that namespace.
    pub(crate) fn of_actor(id: CgroupId, link: &Link, is_only: bool, is_complete: bool) -> Self {
        Self {
            populated: true,
            is_undescribed: !is_complete,
            resolver: link.resolver,
            only_link: is_only.then(|| link.interface.clone()),
            netns: Some(Arc::clone(&link.netns)),
            network: Some(Network { cookie: id.0, is_routed: true, ..Network::default() }),
            ..Self::default()
        }
    }

    fn read_network(
        &mut self,
        workload: &Workload,
        members: &Members,
        rewrites: bool,
    ) -> io::Result<()> {
        let given = workload.netns.clone().filter(|path| Netns::is_one(path));
        let anchors = || self.roles.started().map(|anchor| anchor.process.path("ns/net"));
        if let Some(path) = given.or_else(anchors) {
            self.netns = network::open(&path, self.netns.as_ref())?;
        }
        let Some(netns) = &self.netns else { return Ok(()) };
        let is_fenced = self.roles.runtime.is_some() || !workload.runtime.is_empty();
        let network = self.network.insert(Network::read(netns, rewrites, is_fenced)?);
        // A selected cgroup may hold several containers, each with a network namespace of its own.
        let firsts = members.list.iter().filter(|one| one.status.is_init() && one.executed);
        let others = firsts.filter(|one| one.userns_made_by_runtime && !one.in_node_netns);
        let others: BTreeMap<_, _> =
            others.map(|one| (one.netns, one.process.path("ns/net"))).collect();
        for path in others.values().filter(|path| !netns.is(path)) {
            network::open(path, None)?.map_or(Ok(()), |other| network.add_links_of(&other))?;
        }
        Ok(())
    }

    /// Whether the next observation can wait until something happens.
    pub(crate) fn is_settled(&self) -> bool {
        !self.populated || self.roles.is_final() && !self.roles.is_partial
    }

    /// Whether the runtime is still setting the sandbox up, or has not begun.
    pub(crate) fn is_starting(&self) -> bool {
        self.roles.started().is_none()
    }

    /// Each container's first process, newest first, or else the anchor.
    pub(crate) fn firsts(&self) -> Vec<Process> {
        let mut firsts: Vec<_> = self.containers.iter().filter_map(|one| one.first).collect();
        firsts.sort_by(|a, b| b.cmp(a));
        if firsts.is_empty() {
            firsts.extend(self.roles.anchor.map(|anchor| anchor.process));
        }
        firsts
    }
}
