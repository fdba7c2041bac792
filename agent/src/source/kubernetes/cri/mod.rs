//! Learns containers, their first processes and network namespaces from the runtime.
//!
//! CRI has no watch that every runtime serves. So a pod is asked about whenever its cgroups or its
//! API object change, and a slow listing of the whole node catches the rest.

mod client;
mod info;
pub(super) mod wire;

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::sync::{Notify, mpsc};
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

pub(crate) use client::Client;

use super::Options;
use super::host::Host;
use super::node::Shared;
use super::observed::{Instance, Observed, Phase};
use super::progress::ListState;

const RELIST: Duration = Duration::from_secs(10);
const RECONNECT: Duration = Duration::from_secs(1);
/// The first and last pause between polls of a pod whose containers are starting or ending.
const POLL_BACKOFF: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(2));

pub(crate) async fn follow(
    options: &Options,
    node: &Shared,
    mut poll_requests: mpsc::UnboundedReceiver<String>,
) {
    let mut reported = String::new();
    loop {
        let error = match Client::find(options).await {
            Ok(client) => {
                info!(runtime = client.runtime, socket = %client.socket.display(), "connected to CRI");
                reported.clear();
                node.lock().report_source("cri", true);
                let runtime = Runtime { client, host: options.host(), node };
                tokio::select! {
                    error = runtime.relist() => error,
                    () = runtime.poll_requested(&mut poll_requests) => return,
                }
            }
            Err(error) => error,
        };
        let error = format!("{error:#}");
        if error != reported {
            warn!("without CRI, static pods are not seen and a proxy may be exempt late: {error}");
            reported = error;
        }
        node.lock().report_source("cri", false);
        node.lock().advance(|progress| progress.runtime.fail());
        sleep(RECONNECT).await;
        while poll_requests.try_recv().is_ok() {}
    }
}

struct Runtime<'a> {
    client: Client,
    host: Host,
    node: &'a Shared,
}

impl Runtime<'_> {
    async fn relist(&self) -> anyhow::Error {
        loop {
            if let Err(error) = self.refresh(None).await {
                return error;
            }
            self.node.lock().advance(|progress| progress.runtime = ListState::Listed);
            sleep(RELIST).await;
        }
    }

    /// Runs [`Self::poll_pod`] for each requested pod, once at a time for each.
    async fn poll_requested(&self, poll_requests: &mut mpsc::UnboundedReceiver<String>) {
        let mut asked = HashMap::<String, Arc<Notify>>::new();
        let mut polls = FuturesUnordered::new();
        loop {
            let uid = tokio::select! {
                uid = poll_requests.recv() => match uid { Some(uid) => uid, None => return },
                Some(uid) = polls.next() => match asked.remove(&uid) {
                    Some(again) if again.notified().now_or_never().is_some() => uid,
                    _ => continue,
                },
            };
            asked.entry(uid.clone()).and_modify(|again| again.notify_one()).or_insert_with(|| {
                let again = Arc::new(Notify::new());
                polls.push(self.poll_pod(uid, again.clone()));
                again
            });
        }
    }

    /// Polls a pod until the runtime agrees with the cgroup tree, which changes first.
    async fn poll_pod(&self, uid: String, again: Arc<Notify>) -> String {
        let mut pause = POLL_BACKOFF.0;
        while self.refresh(Some(&uid)).await.is_ok()
            && !self.settled(&uid)
            && pause < POLL_BACKOFF.1
        {
            self.read_init_pids(&uid).await;
            let is_asked_again = timeout(pause, again.notified()).await.is_ok();
            pause = if is_asked_again { POLL_BACKOFF.0 } else { pause * 2 };
        }
        uid
    }

    /// In a shared PID namespace a proxy is known only by its process id, which containerd's CRI
    /// reports only once the container runs. That is too late for its first dial, so this reads the
    /// `init.pid` file that runc writes earlier.
    async fn read_init_pids(&self, uid: &str) {
        let tasks = self.client.socket.with_file_name("io.containerd.runtime.v2.task/k8s.io");
        let is_starting = |pod: &Observed, instance: &Instance| {
            pod.sandbox.as_ref().is_some_and(|sandbox| sandbox.shape.shared_pid)
                && instance.phase == Phase::Created
                && instance.is_live()
                && instance.pid.is_none()
        };
        for (name, id) in self.instances(uid, is_starting) {
            let (bundle, began) = (self.host.locate(&tasks.join(&id)), Instant::now());
            while bundle.exists() && began.elapsed() < POLL_BACKOFF.1 {
                let written = fs::read_to_string(bundle.join("init.pid"));
                if let Some(pid) = written.ok().and_then(|text| text.trim().parse().ok()) {
                    self.update_instance(uid, &name, &id, |instance| instance.pid = Some(pid));
                    break;
                }
                sleep(Duration::from_millis(1)).await;
            }
        }
    }

    /// The container name and the id of each of a pod's instances that passes `test`.
    fn instances(
        &self,
        uid: &str,
        test: fn(&Observed, &Instance) -> bool,
    ) -> Vec<(String, String)> {
        let node = self.node.lock();
        let Some(pod) = node.observed(uid) else { return Vec::new() };
        let found = pod.instances.iter().filter(|(_, instance)| test(pod, instance));
        found.map(|(name, instance)| (name.clone(), instance.id.clone())).collect()
    }

    /// Changes an instance, unless a newer one has taken its place.
    fn update_instance(&self, uid: &str, name: &str, id: &str, change: impl FnOnce(&mut Instance)) {
        self.node.lock().observe(uid, |pod| {
            if let Some(instance) = pod.instances.get_mut(name).filter(|known| known.id == id) {
                change(instance);
            }
        });
    }

    fn settled(&self, uid: &str) -> bool {
        let node = self.node.lock();
        let mut cgroups = node.tree.containers(uid);
        let Some(pod) = node.observed(uid) else { return cgroups.is_empty() };
        if let Some(sandbox) = &pod.sandbox {
            cgroups.remove(&sandbox.id);
        }
        let mut running = pod.instances.values().filter(|instance| instance.is_running());
        cgroups == running.clone().map(|instance| instance.id.clone()).collect::<BTreeSet<_>>()
            && !running.any(Instance::lacks_details)
    }

    /// Lists pods, and then inspects them. Container ids are published before the slower
    /// inspection, because most exemptions need only an id.
    async fn refresh(&self, only: Option<&str>) -> anyhow::Result<()> {
        let began = Instant::now();
        let listings = self.client.list(only).await?;
        let uids: Vec<_> = listings.keys().cloned().collect();
        self.node.lock().list(only, listings, began);
        let inspect = |uid: String| async move {
            // A container that has gone since the listing is no failure of the runtime.
            let (containers, sandbox) =
                tokio::join!(self.inspect_containers(&uid), self.inspect_sandbox(&uid));
            if let Err(error) = containers.and(sandbox) {
                debug!(uid, "cannot inspect a pod: {error:#}");
            }
        };
        futures::stream::iter(uids).for_each_concurrent(8, inspect).await;
        Ok(())
    }

    async fn inspect_containers(&self, uid: &str) -> anyhow::Result<()> {
        let mut outcome = Ok(());
        for (name, id) in self.instances(uid, |_, instance| instance.lacks_details()) {
            match self.client.container(id.clone()).await {
                Ok(info) => self.update_instance(uid, &name, &id, |instance| {
                    instance.pid = info.pid().or(instance.pid);
                    if let Some(privileges) = info.privileges() {
                        (instance.privileges, instance.inspected) = (Some(privileges), true);
                    }
                }),
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    async fn inspect_sandbox(&self, uid: &str) -> anyhow::Result<()> {
        let id = self.node.lock().observed(uid).and_then(|pod| {
            let sandbox =
                pod.sandbox.as_ref().filter(|sandbox| pod.alive() && !sandbox.inspected)?;
            Some(sandbox.id.clone())
        });
        let Some(id) = id else { return Ok(()) };
        let (shape, info) = self.client.sandbox(id.clone()).await?;
        let netns = info.netns().and_then(|path| self.host.namespace(path));
        self.node.lock().observe(uid, |pod| {
            if let Some(sandbox) = pod.sandbox.as_mut().filter(|known| known.id == id) {
                sandbox.complete(shape, netns);
                sandbox.inspected =
                    sandbox.shape.host_network || info.netns().is_some() && sandbox.netns.is_some();
            }
        });
        Ok(())
    }
}
