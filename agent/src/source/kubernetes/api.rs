//! Watches the API server: this node's pods, and both kinds of policy.

use std::fmt::Debug;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::watcher::{self, Config, DefaultBackoff, Event};
use kube::{Api, Client, Resource};
use serde::de::DeserializeOwned;
use tokio::time::sleep;
use tracing::{debug, info, warn};

use super::declared::ApiPod;
use super::node::{Node, Shared};
use super::resources::Kind;
use super::shallow::Shallow;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) enum Change<T> {
    /// A complete list, which replaces every object of its kind.
    Listed(Vec<T>),
    Applied(T),
    Deleted(T),
    /// The API server does not serve this kind.
    Unknown,
    Failed,
}

pub(crate) async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await?;
    // Failures must be reported, so that the cache is used. The watches retry by themselves.
    config.default_retry = false;
    config.connect_timeout = Some(CONNECT_TIMEOUT);
    // This is longer than a watch lasts. Without it a list on a dead connection would wait for
    // ever.
    config.read_timeout = Some(Duration::from_secs(320));
    Ok(Client::try_from(config)?)
}

pub(crate) async fn follow_pods(client: Client, node_name: &str, node: &Shared) {
    let api = Api::<Shallow<ApiPod>>::all_with(client, &ApiResource::erase::<Pod>(&()));
    // The API server's cache has an index by node. A consistent list would read every pod from
    // etcd.
    let config = Config::default().fields(&format!("spec.nodeName={node_name}"));
    let cached = config.clone().any_semantic();
    follow("pods", api.clone(), cached, node, Node::is_outdated, Node::change_pods).await;
    // A lagging replica would take pods back to labels that a policy may not select.
    warn!("the API server's cache is behind, so pods are listed consistently from now on");
    follow("pods", api, config, node, |_, _| false, Node::change_pods).await;
}

pub(crate) async fn follow_policies(client: Client, kind: Kind, node: &Shared) {
    let resource = kind.resource();
    let api = Api::<Shallow<DynamicObject>>::all_with(client, &resource);
    let apply = |node: &mut Node, change| node.change_policies(kind, change);
    follow(&resource.plural, api, Config::default(), node, |_, _| false, apply).await;
}

/// Applies every change. Returns at a list that is outdated, without applying it.
async fn follow<T>(
    what: &str,
    api: Api<Shallow<T>>,
    config: Config,
    node: &Shared,
    is_outdated: fn(&Node, &[T]) -> bool,
    apply: impl Fn(&mut Node, Change<T>),
) where
    T: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut events = pin!(watcher::watcher(api, config));
    let mut pauses = DefaultBackoff::default();
    // A list is applied whole, so that no pod is judged by half of the policies.
    let mut listed = Vec::new();
    let (mut listing, mut up) = (true, false);
    loop {
        let event = tokio::select! {
            event = events.next() => event,
            // A resumed watch sends no event, so it counts as up once it has stopped failing.
            () = sleep(2 * CONNECT_TIMEOUT), if !up && !listing => {
                up = true;
                node.lock().report_source(what, up);
                continue;
            }
        };
        let Some(event) = event else { return };
        let change = match event {
            Ok(Event::Init) => {
                (listed, listing) = (Vec::new(), true);
                continue;
            }
            Ok(Event::InitApply(Shallow(object))) => {
                listed.push(object);
                continue;
            }
            Ok(Event::InitDone) if is_outdated(&node.lock(), &listed) => return,
            Ok(Event::InitDone) => {
                info!(count = listed.len(), "listed {what}");
                listing = false;
                Change::Listed(std::mem::take(&mut listed))
            }
            Ok(Event::Apply(Shallow(object))) => Change::Applied(object),
            Ok(Event::Delete(Shallow(object))) => Change::Deleted(object),
            Err(error) => failure(what, error),
        };
        up = !matches!(change, Change::Unknown | Change::Failed);
        apply(&mut node.lock(), change);
        node.lock().report_source(what, up);
        if !up {
            sleep(pauses.next().unwrap_or(Duration::from_secs(30))).await;
        }
    }
}

fn failure<T>(what: &str, error: watcher::Error) -> Change<T> {
    match error {
        watcher::Error::InitialListFailed(kube::Error::Api(status)) if status.code == 404 => {
            warn!("the API server does not serve {what}: install Culvert's CRDs");
            return Change::Unknown;
        }
        watcher::Error::WatchError(status) if status.code == 410 => {
            debug!("the watch of {what} has expired, so they are listed again");
        }
        error => warn!("cannot watch {what}, so the last known ones stay in force: {error}"),
    }
    Change::Failed
}
