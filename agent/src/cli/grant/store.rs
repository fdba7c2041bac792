//! Where grants are kept: as files in the agent's policy folder, or as resources in a cluster.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use kube::api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, ListParams};
use kube::{Api, Client};
use serde_json::Value;

use super::document::{Grant, LABEL, PREFIX, SANDBOX};
use crate::cli::cluster::Agents;
use crate::cli::output;
use crate::daemon::control::Request;
use crate::explain::shell_word;
use crate::host::folder;
use crate::policy::{self, API_VERSION, CLUSTER_KIND, NAMESPACED_KIND, Policy};

const ELSEWHERE: &str = "on Kubernetes, give --cluster, or pipe --dry-run to `kubectl apply -f -`";

pub(super) enum Store {
    Folder(PathBuf),
    Cluster(Client),
}

/// A grant that exists.
pub(super) struct Stored {
    pub policy: Policy,
    pub sandbox: String,
    file: Option<PathBuf>,
}

impl Stored {
    /// `None` unless the document is a grant that this command could have written.
    fn new(document: &Value, file: Option<PathBuf>) -> Option<Self> {
        let metadata = Some(&document["metadata"]).filter(|own| !own["labels"][LABEL].is_null())?;
        let sandbox = metadata["annotations"][SANDBOX].as_str().unwrap_or("-").to_owned();
        Some(Self {
            policy: policy::from_json(document).ok().filter(Policy::is_grant)?,
            sandbox,
            file,
        })
    }

    fn name(&self) -> &str {
        self.policy.id.rsplit('/').next().unwrap_or_default()
    }

    /// The command that removes it.
    pub(super) fn revocation(&self) -> String {
        match (&self.file, &self.policy.namespace) {
            (Some(file), _) => format!("rm {}", shell_word(&file.to_string_lossy())),
            (None, Some(own)) => format!("kubectl -n {own} delete egresspolicy {}", self.name()),
            (None, None) => format!("kubectl delete clusteregresspolicy {}", self.name()),
        }
    }
}

impl Store {
    pub(super) async fn open(agents: &Agents, folder: Option<PathBuf>) -> Result<Self> {
        match (agents.kube(), folder) {
            (Some(client), _) => Ok(Self::Cluster(client.clone())),
            (None, Some(folder)) => Ok(Self::Folder(folder)),
            (None, None) => {
                let folder: Option<PathBuf> = agents.ask(Request::PolicyFolder).await?;
                folder.map(Self::Folder).with_context(|| {
                    format!(
                        "the agent reads no policy folder, so there is no place for a grant. Start \
                         it with --policy DIR; {ELSEWHERE}"
                    )
                })
            }
        }
    }

    pub(super) async fn create(&self, grant: &Grant) -> Result<Stored> {
        let file = match self {
            Self::Folder(folder) => {
                let file = folder.join(format!("{}.yaml", grant.name));
                let written = folder::replace_durably(&file, grant.yaml().as_bytes());
                written.with_context(|| {
                    format!("cannot write in {}; {ELSEWHERE}", folder.display())
                })?;
                // `culvert check` reads the whole folder, and needs no privileges.
                let _ = fs::set_permissions(&file, fs::Permissions::from_mode(0o644));
                Some(file)
            }
            Self::Cluster(client) => {
                let object: DynamicObject = serde_json::from_value(grant.document.clone())?;
                let api = api_for(client, &grant.policy);
                let created = api.create(&Default::default(), &object).await.map_err(plainly);
                created.context("the API server has not taken the grant")?;
                None
            }
        };
        Stored::new(&grant.document, file).context("the policy is not a grant")
    }

    /// A grant that is gone already counts as removed.
    pub(super) async fn remove(&self, grant: &Stored) -> Result<()> {
        let removed = match (self, &grant.file) {
            (Self::Cluster(client), _) => {
                let api = api_for(client, &grant.policy);
                match api.delete(grant.name(), &DeleteParams::default()).await {
                    Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
                    deleted => deleted.map(drop).map_err(plainly),
                }
            }
            (Self::Folder(_), file) => match file.as_ref().map_or(Ok(()), fs::remove_file) {
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
                deleted => deleted.map_err(Into::into),
            },
        };
        removed.with_context(|| format!("cannot remove {}", grant.policy.id))
    }

    /// The grants for the sandboxes of one namespace, or of all.
    pub(super) async fn list(&self, namespace: Option<&str>) -> Result<Vec<Stored>> {
        let mut grants = match self {
            Self::Folder(folder) => {
                let files = policy::list_files(std::slice::from_ref(folder))?;
                files.iter().filter_map(|file| read(file)).collect()
            }
            Self::Cluster(client) => resources(client, namespace).await?,
        };
        grants.retain(|grant: &Stored| {
            let own = grant.policy.namespace.as_deref().or(grant.sandbox.split('/').next());
            namespace.is_none() || own == namespace
        });
        Ok(grants)
    }
}

/// A file that holds anything besides one grant is not this command's to list or to remove.
fn read(file: &Path) -> Option<Stored> {
    file.file_name()?.to_str()?.strip_prefix(PREFIX)?;
    let bytes = policy::read_file(file).ok()?;
    let [_] = policy::parse("", &bytes).ok()?[..] else { return None };
    let document = serde_saphyr::from_str(&policy::decode("", &bytes).ok()?).ok()?;
    Stored::new(&document, Some(file.to_owned()))
}

async fn resources(client: &Client, namespace: Option<&str>) -> Result<Vec<Stored>> {
    let (labelled, mut grants) = (ListParams::default().labels(LABEL), Vec::new());
    for (kind, namespace) in [(NAMESPACED_KIND, namespace), (CLUSTER_KIND, None)] {
        let objects = match api(client, kind, namespace).list(&labelled).await {
            Err(kube::Error::Api(status)) if status.code == 403 && kind == CLUSTER_KIND => {
                output::say(
                    "note",
                    "you may not list ClusterEgressPolicies, so those are left out",
                );
                continue;
            }
            listed => listed.map_err(plainly).context("cannot list the grants")?,
        };
        for object in objects {
            let mut document = serde_json::to_value(object)?;
            (document["apiVersion"], document["kind"]) = (API_VERSION.into(), kind.into());
            grants.extend(Stored::new(&document, None));
        }
    }
    Ok(grants)
}

fn api_for(client: &Client, policy: &Policy) -> Api<DynamicObject> {
    let namespace = policy.namespace.as_deref();
    api(client, namespace.map_or(CLUSTER_KIND, |_| NAMESPACED_KIND), namespace)
}

fn api(client: &Client, kind: &str, namespace: Option<&str>) -> Api<DynamicObject> {
    let (group, version) = API_VERSION.split_once('/').unwrap_or_default();
    let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, kind));
    match namespace {
        Some(namespace) => Api::namespaced_with(client.clone(), namespace, &resource),
        None => Api::all_with(client.clone(), &resource),
    }
}

/// The API server's own sentence, without the structure around it.
fn plainly(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!(status.message.clone()),
        other => other.into(),
    }
}
