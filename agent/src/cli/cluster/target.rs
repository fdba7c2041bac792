//! The flags that say which agents a command asks, and about which sandboxes.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use kube::client::AuthError;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Client, Config};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::remote::Remote;
use super::scope::Scope;
use super::{Agents, discovery, is_plugin};
use crate::model::dirs::StateDir;

const CLUSTER: &str = "Cluster";

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct Target {
    #[command(flatten)]
    pub state: StateDir,

    /// Only this namespace [default with --cluster: the context's]
    #[arg(long, short, value_name = "NAME")]
    pub namespace: Option<String>,

    /// Ask a cluster's agents through its API server, with your kubeconfig and rights
    #[arg(long, help_heading = CLUSTER)]
    cluster: bool,

    /// Every namespace, whatever --namespace says
    #[arg(long, short = 'A', help_heading = CLUSTER)]
    all_namespaces: bool,

    /// Only the pods with these labels, such as app=researcher
    #[arg(long, short = 'l', value_name = "LABELS", help_heading = CLUSTER)]
    selector: Option<String>,

    /// Only the nodes with these labels
    #[arg(long, value_name = "LABELS", help_heading = CLUSTER)]
    node_selector: Option<String>,

    /// The kubeconfig's context [default: its current one]
    #[arg(long, value_name = "NAME", help_heading = CLUSTER)]
    context: Option<String>,

    /// The kubeconfig [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    kubeconfig: Option<PathBuf>,

    /// Where Culvert is installed [default: as its ClusterRoleBinding says, or culvert-system]
    #[arg(long, env = "CULVERT_AGENT_NAMESPACE", value_name = "NAME", help_heading = CLUSTER)]
    agent_namespace: Option<String>,

    /// How long each node has to answer
    #[arg(long, value_name = "SECONDS", default_value_t = 8, help_heading = CLUSTER)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    node_timeout: u16,
}

impl Target {
    pub(crate) fn is_cluster(&self) -> bool {
        self.cluster || is_plugin()
    }

    pub(crate) async fn connect(&self) -> Result<Agents> {
        if !self.is_cluster() {
            self.refuse_cluster_flags()?;
            return Ok(Agents::local(self.state.state_dir.clone(), self.scope(None)?));
        }
        // Following events takes a connection for each node.
        let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?;

        let config = self.config().await.context("cannot read the kubeconfig")?;
        let scope = self.scope(Some(&config.default_namespace))?;
        let server = config.cluster_url.to_string();
        let client = client(config).context("cannot use the kubeconfig")?;
        let agent_namespace = match &self.agent_namespace {
            Some(name) => Scope::namespace_name(name)?,
            None => discovery::agent_namespace(&client)
                .await
                .with_context(|| format!("cannot find Culvert in the cluster at {server}"))?,
        };
        let remote = Remote {
            client,
            agent_namespace,
            node_selector: self.node_selector.clone(),
            node: None,
            timeout: Duration::from_secs(self.node_timeout.into()),
            grant_command: self.grant_command(),
        };
        Ok(Agents::remote(remote, scope))
    }

    fn grant_command(&self) -> String {
        let flags = [
            ("context", self.context.clone()),
            ("kubeconfig", self.kubeconfig.as_ref().map(|file| file.display().to_string())),
            ("agent-namespace", self.agent_namespace.clone()),
        ];
        let flag =
            |(name, value): (_, Option<String>)| Some(format!(" --{name}={}", quote(&value?)));
        let command = if is_plugin() { "kubectl culvert grant" } else { "culvert grant --cluster" };
        command.to_owned() + &flags.into_iter().filter_map(flag).collect::<String>()
    }

    /// To ignore one of these would answer another question than the one that was asked.
    fn refuse_cluster_flags(&self) -> Result<()> {
        let given = [
            ("--selector", self.selector.is_some()),
            ("--node-selector", self.node_selector.is_some()),
            ("--context", self.context.is_some()),
            ("--kubeconfig", self.kubeconfig.is_some()),
        ];
        match given.iter().find(|(_, is_given)| *is_given) {
            Some((flag, _)) => bail!("{flag} needs --cluster"),
            None => Ok(()),
        }
    }

    fn scope(&self, default_namespace: Option<&str>) -> Result<Scope> {
        let namespace = self.namespace.as_deref().or(default_namespace);
        let namespace = namespace.filter(|_| !self.all_namespaces);
        let namespace = match namespace {
            Some(name) if self.is_cluster() => Some(Scope::namespace_name(name)?),
            // Outside Kubernetes a sandbox's namespace is empty.
            other => other.map(str::to_owned),
        };
        Ok(Scope { namespace, labels: self.selector.clone() })
    }

    async fn config(&self) -> Result<Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..Default::default() };
        Ok(match (&self.kubeconfig, &self.context) {
            (Some(file), _) => {
                Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?
            }
            (None, Some(_)) => Config::from_kubeconfig(&options).await?,
            // In a pod with no kubeconfig, its service account is used, as kubectl does.
            (None, None) => match Config::from_kubeconfig(&options).await {
                Ok(config) => config,
                Err(error) if std::env::var_os("KUBECONFIG").is_some() => bail!(error),
                Err(error) => Config::incluster().map_err(|_| error)?,
            },
        })
    }
}

/// This runs the user's credential plugin, which kube's own errors do not name.
fn client(config: Config) -> Result<Client> {
    let plugin = config.auth_info.exec.as_ref().and_then(|exec| exec.command.clone());
    Client::try_from(config).map_err(|error| match (error, plugin) {
        (kube::Error::Auth(AuthError::AuthExecStart(cause)), Some(plugin)) => {
            anyhow!("cannot run its credential plugin `{plugin}`: {cause}")
        }
        // Standard output may hold a credential, so it is left out.
        (kube::Error::Auth(AuthError::AuthExecRun { out, .. }), Some(plugin)) => {
            let said = String::from_utf8_lossy(&out.stderr);
            let failure = format!("its credential plugin `{plugin}` ended with {}", out.status);
            anyhow!(if said.is_empty() { failure } else { format!("{failure}: {}", said.trim()) })
        }
        (other, _) => anyhow!("{other}"),
    })
}

/// Makes one word of `text`, for a shell.
fn quote(text: &str) -> String {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:@".contains(c));
    if is_plain { text.to_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
