//! The merged state of this node's pods and of the policies. Each change is sent to the controller.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use kube::api::DynamicObject;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{info, warn};

use super::api::Change;
use super::cache::Cache;
use super::declared::{self, ApiPod, Declared};
use super::events::{self, Notice, Subject};
use super::observed::{Listings, Observed};
use super::pod::Pod;
use super::progress::{ListState, Progress};
use super::resources::{Kind, Resources};
use super::status::{Backlog, Version};
use super::tree::{Changed, Tree};
use crate::model::status::{State, Transition};
use crate::model::{Identity, Workload};
use crate::policy::{Mode, Policy};
use crate::source::{Origin, Update, Updates};

pub(crate) type Shared = Mutex<Node>;
pub(crate) type Done = oneshot::Receiver<Result<(), String>>;

/// Where a [`Node`]'s changes go.
pub(crate) struct Outputs {
    pub updates: Updates,
    pub notices: mpsc::Sender<Notice>,
    pub statuses: Backlog,
    /// The UIDs of pods that the runtime should be asked about.
    pub poll_requests: mpsc::UnboundedSender<String>,
    pub policy_cache: Cache,
    pub pod_cache: Cache,
}

#[derive(Default)]
struct Entry {
    pod: Pod,
    sent: Option<Workload>,
    /// The state that the controller last reported, and how many times it has changed.
    state: Option<State>,
    transitions: i64,
}

pub(crate) struct Node {
    pub tree: Tree,
    pub progress: watch::Sender<Progress>,
    outputs: Outputs,
    agent_namespace: Option<String>,
    resources: Resources,
    pods: HashMap<String, Entry>,
    synced: bool,
}

impl Node {
    /// Starts from the cache, so that a rebooted node need not wait for the API server.
    pub(crate) fn new(tree: Tree, outputs: Outputs, agent_namespace: Option<String>) -> Self {
        let resources = outputs.policy_cache.load().map(Resources::restored);
        let pods: Option<HashMap<String, Declared>> = outputs.pod_cache.load();
        let (cached, cached_pods) = (resources.is_some(), pods.is_some());
        let pods = pods.into_iter().flatten().map(|(uid, declared)| {
            let pod = Pod { declared: Some(declared), listed: true, ..Pod::default() };
            (uid, Entry { pod, ..Entry::default() })
        });
        let node = Self {
            tree,
            progress: watch::Sender::new(Progress { cached, cached_pods, ..Default::default() }),
            outputs,
            agent_namespace,
            resources: resources.unwrap_or_default(),
            pods: pods.collect(),
            synced: false,
        };
        node.send_policies();
        node
    }

    pub(crate) fn change_policies(&mut self, kind: Kind, change: Change<DynamicObject>) {
        let uid = |object: &DynamicObject| object.metadata.uid.clone().unwrap_or_default();
        let objects = match change {
            Change::Applied(object) => vec![object],
            Change::Deleted(object) => {
                self.retain_policies(kind, |known| *known != uid(&object));
                Vec::new()
            }
            Change::Listed(objects) => {
                let listed: HashSet<_> = objects.iter().map(uid).collect();
                self.retain_policies(kind, |known| listed.contains(known));
                objects
            }
            // An API server that is starting also answers 404, so it never ends a known policy, nor
            // one that a damaged cache may have held.
            Change::Unknown
                if !self.progress.borrow().knows_policies()
                    && !self.outputs.policy_cache.exists() =>
            {
                Vec::new()
            }
            Change::Unknown | Change::Failed => {
                return self.advance(|progress| progress.policies[kind as usize].fail());
            }
        };
        objects.into_iter().for_each(|object| self.apply_policy(kind, object));
        self.progress.send_modify(|progress| progress.policies[kind as usize] = ListState::Listed);
        if self.progress.borrow().knows_policies() {
            self.outputs.policy_cache.store(&self.resources);
        }
        self.send_policies();
        self.advance(|_| {});
    }

    fn apply_policy(&mut self, kind: Kind, object: DynamicObject) {
        let version = Version::of(kind, &object);
        let notice = self.resources.apply(kind, object);
        if let Some(notice) = &notice {
            warn!(kind = ?kind, name = notice.subject.name, "invalid policy. {}", notice.note);
        }
        if let Some(version) = version {
            let fault = self.resources.fault(version.uid());
            self.outputs.statuses.observe(version, fault, notice);
        }
    }

    fn retain_policies(&mut self, kind: Kind, keep: impl Fn(&String) -> bool) {
        self.resources.retain(kind, &keep);
        self.outputs.statuses.retain(kind, keep);
    }

    fn send_policies(&self) {
        if self.progress.borrow().knows_policies() {
            let (policies, errors) =
                (self.resources.policies().cloned().collect(), self.resources.errors());
            self.send(Update::Policies { origin: Origin::Kubernetes, policies, errors });
        }
    }

    /// Whether a list shows some pod as it was before the metadata that is known here.
    pub(crate) fn is_outdated(&self, pods: &[ApiPod]) -> bool {
        pods.iter().any(|pod| {
            let entry = pod.metadata.uid.as_ref().and_then(|uid| self.pods.get(uid));
            let known = entry.and_then(|entry| entry.pod.declared.as_ref());
            known.is_some_and(|known| declared::version(pod) < known.version)
        })
    }

    pub(crate) fn change_pods(&mut self, change: Change<ApiPod>) {
        match change {
            Change::Applied(pod) => self.declare(pod, true),
            Change::Deleted(pod) => self.declare(pod, false),
            Change::Listed(pods) => {
                self.pods.values_mut().for_each(|entry| entry.pod.listed = false);
                for (uid, declared) in pods.into_iter().filter_map(Declared::read) {
                    self.pods.entry(uid).or_default().pod.declare(declared, true);
                }
                self.publish_all();
                self.advance(|progress| progress.pods = ListState::Listed);
            }
            Change::Unknown | Change::Failed => {
                return self.advance(|progress| progress.pods.fail());
            }
        }
        let declared =
            self.pods.iter().filter_map(|(uid, entry)| Some((uid, entry.pod.declared.as_ref()?)));
        self.outputs.pod_cache.store(declared.collect::<BTreeMap<_, _>>());
    }

    fn declare(&mut self, pod: ApiPod, listed: bool) {
        let Some((uid, declared)) = Declared::read(pod) else { return };
        self.pods.entry(uid.clone()).or_default().pod.declare(declared, listed);
        self.publish(&uid);
        self.outputs.poll_requests.send(uid).ok();
    }

    /// Applies a CRI listing of one pod, or of all.
    pub(crate) fn list(&mut self, only: Option<&str>, mut listings: Listings, began: Instant) {
        let uids: HashSet<String> = match only {
            Some(uid) => [uid.to_owned()].into(),
            None => self.pods.keys().chain(listings.keys()).cloned().collect(),
        };
        for uid in uids {
            let listing = listings.remove(&uid).unwrap_or_default();
            self.observe(&uid, |observed| observed.list(listing, began));
        }
    }

    pub(crate) fn observe(&mut self, uid: &str, change: impl FnOnce(&mut Observed)) {
        change(&mut self.pods.entry(uid.to_owned()).or_default().pod.observed);
        self.publish(uid);
    }

    pub(crate) fn observed(&self, uid: &str) -> Option<&Observed> {
        self.pods.get(uid).map(|entry| &entry.pod.observed)
    }

    /// Reads the cgroup tree with `read`, and asks the runtime about each pod that changed.
    pub(crate) fn read_tree(&mut self, read: fn(&mut Tree) -> Changed) {
        for uid in read(&mut self.tree) {
            self.publish(&uid);
            self.outputs.poll_requests.send(uid).ok();
        }
    }

    pub(crate) fn advance(&mut self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(change);
        if !self.synced && self.progress.borrow().complete() {
            self.synced = true;
            self.publish_all();
            info!(pods = self.pods.len(), policies = self.resources.policies().count(), "in sync");
            self.send(Update::Synced);
        }
    }

    fn publish_all(&mut self) {
        for uid in self.pods.keys().cloned().collect::<Vec<_>>() {
            self.publish(&uid);
        }
    }

    fn publish(&mut self, uid: &str) {
        let workload = self.workload(uid);
        let Some(entry) = self.pods.get_mut(uid) else { return };
        if entry.pod.exists() {
            if let Some(workload) = workload.filter(|new| entry.sent.as_ref() != Some(new)) {
                entry.sent = Some(workload.clone());
                self.send(Update::Workload { workload: Box::new(workload), done: None });
            }
        // Until the runtime has answered, a cached pod that the API server has dropped may still
        // run.
        } else if self.synced && self.pods.remove(uid).is_some_and(|entry| entry.sent.is_some()) {
            self.send(Update::Gone { key: uid.to_owned() });
        }
    }

    /// The agents' own pods are never selected, because a policy that cut an agent off from the API
    /// server could not be withdrawn. A sandbox cannot pose as an agent without `hostNetwork`.
    fn workload(&self, uid: &str) -> Option<Workload> {
        let workload = self.pods.get(uid)?.pod.workload(uid, self.tree.pod(uid).cloned())?;
        let Identity { namespace, labels, .. } = &workload.identity;
        let agent = workload.host_network
            && self.agent_namespace.as_ref() == Some(namespace)
            && labels.get("app.kubernetes.io/name").is_some_and(|name| name == "culvert");
        (!agent).then_some(workload)
    }

    /// Asks the controller to say when a pod's rules are in the kernel.
    pub(crate) fn confirm(&mut self, uid: &str) -> Option<Done> {
        let workload = self.workload(uid)?;
        let (done, answer) = oneshot::channel();
        self.pods.get_mut(uid)?.sent = Some(workload.clone());
        self.send(Update::Workload { workload: Box::new(workload), done: Some(done) });
        Some(answer)
    }

    /// Whether a pod is known to need enforcement. Policy files are not known here, so for those
    /// the state that the controller last reported is used.
    pub(crate) fn is_enforced(&self, uid: &str) -> bool {
        let Some(Entry { sent: Some(workload), state, .. }) = self.pods.get(uid) else {
            return false;
        };
        self.enforcing().any(|policy| policy.selects(&workload.identity))
            || state.is_some_and(|state| !matches!(state, State::Auditing | State::Pending))
    }

    /// Whether a policy would select the pod by a sandbox id that the API server has not confirmed
    /// yet.
    pub(crate) fn awaits_owner(&self, uid: &str) -> bool {
        let Some(Entry { pod, sent: Some(workload), .. }) = self.pods.get(uid) else {
            return false;
        };
        pod.unproven_id().is_some_and(|id| {
            let claimed = Identity { sandbox_id: id.clone(), ..workload.identity.clone() };
            self.enforcing()
                .any(|policy| policy.selects(&claimed) && !policy.selects(&workload.identity))
        })
    }

    fn enforcing(&self) -> impl Iterator<Item = &Arc<Policy>> {
        self.resources.policies().filter(|policy| policy.mode == Mode::Enforce)
    }

    pub(crate) fn report(&mut self, transition: &Transition) {
        let Some(entry) = self.pods.get_mut(&transition.key) else { return };
        let Some(meta) = entry.pod.meta() else { return };
        let subject = Subject {
            api_version: "v1".into(),
            kind: "Pod".into(),
            namespace: Some(meta.namespace.clone()),
            name: meta.name.clone(),
            uid: transition.key.clone(),
        };
        entry.state = Some(transition.state);
        entry.transitions += i64::from(transition.state != State::Pending);
        let notices = Notice::about(subject, transition, entry.transitions);
        for notice in notices.into_iter().chain(self.resources.cut_notices(&transition.cuts)) {
            if notice.warning || self.outputs.notices.capacity() > events::KEPT_FOR_WARNINGS {
                self.outputs.notices.try_send(notice).ok();
            }
        }
    }

    pub(crate) fn report_source(&self, name: &str, up: bool) {
        self.send(Update::Source { name: name.into(), up });
    }

    /// The update is dropped if the controller has stopped.
    fn send(&self, update: Update) {
        self.outputs.updates.send(update).ok();
    }
}
