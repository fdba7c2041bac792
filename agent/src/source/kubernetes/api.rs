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
use tracing::{info, warn};

use super::declared::ApiPod;
use super::node::Shared;
use super::resources::Kind;
use super::shallow::Shallow;

pub enum Change<T> {
    /// Everything there is.
    Listed(Vec<T>),
    Applied(T),
    Deleted(T),
    /// The API server does not serve this kind.
    Unknown,
    Failed,
}

pub async fn connect() -> anyhow::Result<Client> {
    let mut config = kube::Config::infer().await?;
    // Failures must surface, for the cache to take over. The watches retry by themselves.
    config.default_retry = false;
    config.connect_timeout = Some(Duration::from_secs(10));
    // Longer than a watch lasts. Without it a list on a dead connection would wait for ever.
    config.read_timeout = Some(Duration::from_secs(320));
    Ok(Client::try_from(config)?)
}

pub async fn follow_pods(client: Client, node_name: &str, node: &Shared) {
    let api = Api::<Shallow<ApiPod>>::all_with(client, &ApiResource::erase::<Pod>(&()));
    // The API server's cache has an index by node. A consistent list would read every pod from etcd.
    let config = Config::default().fields(&format!("spec.nodeName={node_name}")).any_semantic();
    follow("pods", api, config, |change| node.lock().change_pods(change)).await;
}

pub async fn follow_policies(client: Client, kind: Kind, node: &Shared) {
    let resource = kind.resource();
    let api = Api::<Shallow<DynamicObject>>::all_with(client, &resource);
    let apply = |change| node.lock().change_policies(kind, change);
    follow(&resource.plural, api, Config::default(), apply).await;
}

async fn follow<T>(
    what: &str,
    api: Api<Shallow<T>>,
    config: Config,
    mut apply: impl FnMut(Change<T>),
) where
    T: Resource + Clone + Debug + DeserializeOwned + Send + 'static,
{
    let mut events = pin!(watcher::watcher(api, config));
    let mut pauses = DefaultBackoff::default();
    // A list is applied whole, so that no pod is judged by half of the policies.
    let mut listed = Vec::new();
    while let Some(event) = events.next().await {
        match event {
            Ok(Event::Init) => listed.clear(),
            Ok(Event::InitApply(Shallow(object))) => listed.push(object),
            Ok(Event::InitDone) => {
                info!(count = listed.len(), "listed {what}");
                apply(Change::Listed(std::mem::take(&mut listed)));
            }
            Ok(Event::Apply(Shallow(object))) => apply(Change::Applied(object)),
            Ok(Event::Delete(Shallow(object))) => apply(Change::Deleted(object)),
            Err(error) => {
                match error {
                    watcher::Error::InitialListFailed(kube::Error::Api(status))
                        if status.code == 404 =>
                    {
                        warn!("the API server does not serve {what}: install Culvert's CRDs");
                        apply(Change::Unknown);
                    }
                    // The routine end of a watch that has fallen behind. A new list follows.
                    watcher::Error::WatchError(status) if status.code == 410 => {}
                    error => {
                        warn!("cannot watch {what}, so the last known ones stay in force: {error}");
                        apply(Change::Failed);
                    }
                }
                sleep(pauses.next().unwrap_or(Duration::from_secs(30))).await;
            }
        }
    }
}
