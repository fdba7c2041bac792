//! A pod as the runtime reports it, through CRI listings and NRI calls that can arrive out of
//! order.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use super::declared::{Isolation, LAST_APPLIED, Meta, Strings};
use super::privileges::Privileges;

/// NRI reports a sandbox before CRI lists it as ready. For this long, a listing without it is
/// ignored.
const NRI_GRACE: Duration = Duration::from_secs(10);

/// What CRI calls a pod sandbox: one set of namespaces for a pod's containers.
#[derive(Clone, Debug, Default)]
pub(crate) struct Sandbox {
    pub id: String,
    /// Nanoseconds since the epoch.
    pub created: i64,
    pub meta: Meta,
    pub shape: Isolation,
    pub netns: Option<PathBuf>,
    /// The runtime lists it as not ready. Its containers may still run.
    pub stopped: bool,
    /// The runtime's status has named its network namespace, or said that it has none of its own.
    pub inspected: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Created,
    Running,
    Exited,
}

/// One run of a container.
#[derive(Clone, Debug, Default)]
pub(crate) struct Instance {
    pub id: String,
    pub created: i64,
    pub phase: Phase,
    pub pid: Option<u32>,
    /// From its OCI spec. Until that is read, those of the instance that it replaced.
    pub privileges: Option<Privileges>,
    /// Its own OCI spec has been read.
    pub inspected: bool,
    /// The last listing left it out. Unlike an exit this is not final, since a list can be partial.
    pub unlisted: bool,
}

impl Instance {
    /// Whether it runs, or is about to.
    pub(crate) fn is_live(&self) -> bool {
        self.phase != Phase::Exited && !self.unlisted
    }

    pub(crate) fn is_running(&self) -> bool {
        self.phase == Phase::Running && !self.unlisted
    }

    /// Whether the runtime's status has more to tell about it.
    pub(crate) fn lacks_details(&self) -> bool {
        !self.unlisted && !self.inspected || self.is_running() && self.pid.is_none()
    }

    /// Orders a container's instances, with the current one highest. The time of creation is not
    /// enough, because the clock can be set back.
    fn rank(&self) -> (bool, i64) {
        (self.is_live(), self.created)
    }
}

/// A CRI listing, by pod UID.
pub(crate) type Listings = HashMap<String, Listing>;

/// One pod's part of a CRI listing: its sandboxes, and its containers by name.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub sandboxes: Vec<Sandbox>,
    pub instances: Vec<(String, Instance)>,
}

#[derive(Debug, Default)]
pub(crate) struct Observed {
    pub sandbox: Option<Sandbox>,
    pub ready: bool,
    /// The newest instance of each container.
    pub instances: BTreeMap<String, Instance>,
    /// A listing that began before this cannot prove that anything has ended.
    valid_from: Option<Instant>,
}

impl Observed {
    pub(crate) fn alive(&self) -> bool {
        self.ready || self.running()
    }

    pub(crate) fn running(&self) -> bool {
        self.instances.values().any(Instance::is_running)
    }

    pub(crate) fn announce(&mut self, sandbox: Sandbox, instance: Option<(String, Instance)>) {
        let now = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_nanos() as i64);
        self.add_sandbox(Sandbox { created: now, ..sandbox });
        if let Some((name, instance)) = instance {
            self.add_instance(name, Instance { created: now, ..instance }, true);
        }
        self.valid_from = Some(Instant::now() + NRI_GRACE);
    }

    pub(crate) fn stop(&mut self, sandbox_id: &str) {
        if self.sandbox.as_ref().is_some_and(|sandbox| sandbox.id == sandbox_id) {
            self.ready = false;
            self.instances.values_mut().for_each(|instance| instance.phase = Phase::Exited);
        }
    }

    pub(crate) fn list(&mut self, mut listing: Listing, began: Instant) {
        let fresh = self.valid_from.is_none_or(|valid_from| valid_from <= began);
        if fresh {
            self.ready = false;
            for known in self.instances.values_mut() {
                known.unlisted = listing.instances.iter().all(|(_, listed)| listed.id != known.id);
            }
        }
        self.valid_from = self.valid_from.max(Some(Instant::now()));
        // Ready sandboxes go first, so that a stopped one cannot displace them.
        listing.sandboxes.sort_by_key(|sandbox| sandbox.stopped);
        listing.sandboxes.into_iter().for_each(|sandbox| self.add_sandbox(sandbox));
        // Exited instances go first, so that each is marked as exited before its successor is
        // compared.
        listing.instances.sort_by_key(|(_, instance)| instance.rank());
        for (name, instance) in listing.instances {
            self.add_instance(name, instance, fresh);
        }
    }

    fn add_sandbox(&mut self, sandbox: Sandbox) {
        let ready = !sandbox.stopped;
        match &mut self.sandbox {
            Some(known) if known.id == sandbox.id => known.complete(sandbox.shape, sandbox.netns),
            Some(known) if (self.ready, known.created) > (ready, sandbox.created) => return,
            slot => *slot = Some(sandbox),
        }
        self.ready |= ready;
    }

    /// `fresh` says that no later report has been applied.
    fn add_instance(&mut self, name: String, instance: Instance, fresh: bool) {
        let known = self.instances.entry(name).or_insert_with(|| instance.clone());
        if known.id == instance.id {
            known.phase = known.phase.max(instance.phase);
            known.pid = instance.pid.or(known.pid);
            known.unlisted &= !fresh;
        } else if instance.rank() >= known.rank() {
            *known = Instance { privileges: known.privileges.take(), ..instance };
        }
    }
}

impl Sandbox {
    /// Adds what another report says. A sandbox never changes, so what a report omits stays as it
    /// was.
    pub(crate) fn complete(&mut self, shape: Isolation, netns: Option<PathBuf>) {
        self.netns = self.netns.take().or(netns);
        self.shape.host_network |= shape.host_network;
        self.shape.host_pid |= shape.host_pid;
        self.shape.shared_pid |= shape.shared_pid;
        self.shape.own_users |= shape.own_users;
        if self.shape.runtime.is_empty() {
            self.shape.runtime = shape.runtime;
        }
    }
}

/// A pod's own labels and annotations, without the labels that the kubelet and the runtime add.
pub(crate) fn meta(
    name: String,
    namespace: String,
    mut labels: Strings,
    mut annotations: Strings,
) -> Meta {
    labels.retain(|key, _| {
        !key.starts_with("io.kubernetes.") && !key.starts_with("io.cri-containerd.")
    });
    annotations.remove(LAST_APPLIED);
    Meta { name, namespace, labels, annotations }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sandbox() -> Sandbox {
        Sandbox { id: "s".into(), ..Sandbox::default() }
    }

    fn instance(id: &str, created: i64, phase: Phase) -> (String, Instance) {
        ("agent".into(), Instance { id: id.into(), created, phase, ..Instance::default() })
    }

    fn listing<const N: usize>(instances: [(String, Instance); N]) -> Listing {
        Listing { sandboxes: vec![sandbox()], instances: instances.into() }
    }

    #[test]
    fn a_listing_does_not_undo_what_nri_has_just_announced() {
        let mut pod = Observed::default();
        pod.announce(sandbox(), Some(instance("new", 0, Phase::Created)));
        pod.list(Listing::default(), Instant::now());
        assert!(pod.alive());
        pod.list(listing([instance("old", 1, Phase::Exited)]), Instant::now());
        assert_eq!(pod.instances["agent"].id, "new");
    }

    #[test]
    fn a_restart_replaces_the_instance_in_any_order_of_listing() {
        let (old, new) = (instance("old", 1, Phase::Exited), instance("new", 2, Phase::Running));
        for order in [[old.clone(), new.clone()], [new, old]] {
            let mut pod = Observed::default();
            pod.list(listing(order), Instant::now());
            assert_eq!(pod.instances["agent"].id, "new");
        }
    }

    #[test]
    fn a_restart_is_seen_after_the_clock_was_set_back() {
        let mut pod = Observed::default();
        let both = [instance("old", 9, Phase::Exited), instance("new", 2, Phase::Running)];
        pod.list(listing(both.clone()), Instant::now());
        pod.list(listing(both), Instant::now());
        assert_eq!(pod.instances["agent"].id, "new");
    }

    #[test]
    fn a_container_that_a_partial_listing_left_out_comes_back_with_its_process() {
        let mut pod = Observed::default();
        pod.list(listing([instance("a", 1, Phase::Running)]), Instant::now());
        pod.instances.get_mut("agent").unwrap().pid = Some(7);
        pod.list(listing([]), Instant::now());
        assert!(!pod.running());
        pod.list(listing([instance("a", 1, Phase::Running)]), Instant::now());
        assert_eq!((pod.running(), pod.instances["agent"].pid), (true, Some(7)));
    }

    #[test]
    fn a_restarted_container_keeps_its_privileges_until_its_own_spec_is_read() {
        let (mut pod, privileges) = (Observed::default(), Some(Privileges::granted([], true)));
        let (name, old) = instance("old", 1, Phase::Exited);
        let old = Instance { privileges: privileges.clone(), inspected: true, ..old };
        pod.list(listing([(name, old)]), Instant::now());
        pod.list(listing([instance("new", 2, Phase::Created)]), Instant::now());
        let new = &pod.instances["agent"];
        assert_eq!((&*new.id, &new.privileges, new.lacks_details()), ("new", &privileges, true));
    }

    #[test]
    fn a_stopped_sandbox_never_replaces_a_ready_one() {
        let stopped = Sandbox { id: "old".into(), created: 9, stopped: true, ..sandbox() };
        for sandboxes in [vec![sandbox(), stopped.clone()], vec![stopped, sandbox()]] {
            let mut pod = Observed::default();
            pod.list(Listing { sandboxes, instances: Vec::new() }, Instant::now());
            assert_eq!((pod.ready, &*pod.sandbox.unwrap().id), (true, "s"));
        }
    }

    #[test]
    fn only_a_listing_that_began_later_ends_a_pod() {
        let (mut pod, earlier) = (Observed::default(), Instant::now() - Duration::from_millis(1));
        pod.list(listing([instance("a", 1, Phase::Running)]), Instant::now());
        pod.list(Listing::default(), earlier);
        assert!(pod.alive());
        pod.list(Listing::default(), Instant::now());
        assert!(!pod.alive());
    }
}
