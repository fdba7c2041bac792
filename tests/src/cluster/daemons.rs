//! The node's daemons: their settings, and starting and stopping them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde_json::json;

use super::{API_ADDRESS, Cluster, DNS_ADDRESS, NODE, NODE_ADDRESS, WORKLOAD_IMAGE, retry};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Daemon {
    Etcd,
    ApiServer,
    ControllerManager,
    Scheduler,
    Containerd,
    Kubelet,
}

impl Daemon {
    fn program(self) -> &'static str {
        match self {
            Self::Etcd => "etcd",
            Self::ApiServer => "kube-apiserver",
            Self::ControllerManager => "kube-controller-manager",
            Self::Scheduler => "kube-scheduler",
            Self::Containerd => "containerd",
            Self::Kubelet => "kubelet",
        }
    }

    /// Paths are relative to the node's folder.
    fn arguments(self, node: &Cluster) -> String {
        let gates = "--feature-gates=EphemeralContainers=true";
        let client =
            format!("{gates} --kubeconfig=kubeconfig --kube-api-qps=200 --kube-api-burst=400");
        let alone = "--leader-elect=false --port=0 --secure-port=0";
        match self {
            Self::Etcd => "--data-dir=/run/etcd".to_owned(),
            Self::ApiServer => format!(
                "{gates} --etcd-servers=http://127.0.0.1:2379 --advertise-address={NODE_ADDRESS}
                 --secure-port=443 --tls-cert-file=api.crt --tls-private-key-file=api.key
                 --token-auth-file=tokens.csv --authorization-mode=RBAC --allow-privileged
                 --service-cluster-ip-range=10.96.0.0/24 --kubelet-preferred-address-types=InternalIP
                 --service-account-issuer=https://kubernetes.default.svc
                 --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key"
            ),
            // A loaded machine delays heartbeats, which must not get the node's pods evicted.
            Self::ControllerManager => format!(
                "{client} {alone} --root-ca-file=ca.crt --node-monitor-grace-period=10m
                 --service-account-private-key-file=accounts.key --flex-volume-plugin-dir=/run/flex"
            ),
            Self::Scheduler => format!("{client} {alone}"),
            Self::Containerd => "--config=containerd.toml".to_owned(),
            Self::Kubelet => format!(
                "{client} --config=kubelet.json --node-ip={} --container-runtime=remote
                 --container-runtime-endpoint=unix:///run/containerd/containerd.sock",
 node.address
            ),
        }
    }

    /// A command that succeeds once the daemon is ready.
    fn probe(self, node: &Cluster) -> Option<String> {
        match self {
            Self::Etcd | Self::Scheduler => None,
            Self::ApiServer => Some("kubectl get --raw=/readyz".to_owned()),
            Self::ControllerManager => Some("kubectl get serviceaccount default".to_owned()),
            Self::Containerd => Some("ctr version".to_owned()),
            Self::Kubelet => Some(format!("kubectl wait node/{} --for=condition=Ready", node.name)),
        }
    }
}

impl Cluster {
    /// Starts a daemon that was stopped, and waits until it is ready.
    pub fn start(&self, daemon: Daemon) -> Result<()> {
        self.launch(daemon)?;
        self.wait_for(daemon)
    }

    /// Kills a daemon, as a crash would. Pods keep running.
    pub fn stop(&self, daemon: Daemon) -> Result<()> {
        self.control(daemon, &["--stop", "--retry=KILL/120", "--remove-pidfile"])
    }

    pub fn restart(&self, daemon: Daemon) -> Result<()> {
        self.stop(daemon)?;
        self.start(daemon)
    }

    /// All that a daemon has logged.
    pub fn log(&self, daemon: Daemon) -> String {
        let log = fs::read(self.dir.join(format!("{}.log", daemon.program()))).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    fn control(&self, daemon: Daemon, args: &[&str]) -> Result<()> {
        let pidfile = format!("--pidfile=/run/{}.pid", daemon.program());
        self.run("start-stop-daemon", &[&[pidfile.as_str()], args].concat()).map(drop)
    }

    fn launch(&self, daemon: Daemon) -> Result<()> {
        let (dir, program) = (self.dir.display(), daemon.program());
        let executable = self.bins().map(|bin| bin.join(program)).find(|file| file.exists());
        let executable = executable.with_context(|| format!("{program} is not in the cache"))?;
        let places = [
            format!("--chdir={dir}"),
            format!("--output={dir}/{program}.log"),
            format!("--startas={}", executable.display()),
        ];
        let arguments = daemon.arguments(self);
        let mut args = vec!["--start", "--background", "--make-pidfile"];
        args.extend(
            places.iter().map(String::as_str).chain(["--"]).chain(arguments.split_whitespace()),
        );
        self.control(daemon, &args)
    }

    fn wait_for(&self, daemon: Daemon) -> Result<()> {
        let Some(probe) = daemon.probe(self) else { return Ok(()) };
        let probe: Vec<_> = probe.split(' ').collect();
        let alive = || self.control(daemon, &["--status"]).is_ok();
        let ready = retry(|| match self.run(probe[0], &probe[1..]) {
            Err(error) if alive() => Err(error),
            outcome => Ok(outcome.is_ok()),
        });
        ready.and_then(|ready| ready.then_some(()).context("it exited")).with_context(|| {
            let log = self.log(daemon);
            let lines: Vec<_> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(30)..].join("\n");
            format!("{} did not become ready; its log ends:\n{end}", daemon.program())
        })
    }
}

/// Takes a node from empty namespaces to running pods.
pub(super) fn boot(cluster: &Cluster) -> Result<()> {
    boot_without_kubelet(cluster, "")?;
    write_kubelet_settings(&cluster.dir)?;
    let clients = [Daemon::Kubelet, Daemon::ControllerManager, Daemon::Scheduler];
    clients.iter().try_for_each(|&daemon| cluster.launch(daemon))?;
    clients.iter().try_for_each(|&daemon| cluster.wait_for(daemon))
}

/// Starts the API server and containerd, to whose configuration `runtime_settings` is added.
pub(super) fn boot_without_kubelet(cluster: &Cluster, runtime_settings: &str) -> Result<()> {
    write_credentials(cluster)?;
    write_runtime_settings(cluster, runtime_settings)?;
    for daemon in [Daemon::Etcd, Daemon::ApiServer, Daemon::Containerd] {
        cluster.launch(daemon)?;
    }
    cluster.wait_for(Daemon::Containerd)?;
    cluster.import(&cluster.tools.join("workload.tar"))?;
    cluster.wait_for(Daemon::ApiServer)
}

/// Takes a node that has a kubeconfig from empty namespaces to running pods.
pub(super) fn boot_worker(worker: &Cluster, images: &[&Path]) -> Result<()> {
    write_runtime_settings(worker, "")?;
    write_kubelet_settings(&worker.dir)?;
    worker.start(Daemon::Containerd)?;
    worker.import(&worker.tools.join("workload.tar"))?;
    images.iter().try_for_each(|image| worker.import(image))?;
    worker.start(Daemon::Kubelet)
}

fn write_credentials(cluster: &Cluster) -> Result<()> {
    let path = |name: &str| cluster.dir.join(name).display().to_string();
    let names = format!(
        "subjectAltName=IP:127.0.0.1,IP:{API_ADDRESS},IP:{NODE_ADDRESS},DNS:kubernetes.default.svc"
    );
    // rustls refuses a server certificate that is also a CA certificate.
    let extensions = ["-addext", &names, "-addext", "basicConstraints=critical,CA:FALSE"];
    let request = |name: &str, more: &[&str]| {
        let (key, certificate) = (path(&format!("{name}.key")), path(&format!("{name}.crt")));
        let common =
            ["req", "-x509", "-noenc", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"];
        let own = ["-subj", &format!("/CN={name}"), "-keyout", &key, "-out", &certificate];
        cluster.run("openssl", &[&common[..], &own, more].concat())
    };
    request("ca", &[])?;
    request(
        "api",
        &[&["-CA", &path("ca.crt"), "-CAkey", &path("ca.key")], &extensions[..]].concat(),
    )?;
    cluster.run("openssl", &["genrsa", "-out", &path("accounts.key")])?;

    let token = cluster.run("openssl", &["rand", "-hex", "16"])?.trim().to_owned();
    let server = json!({"server": "https://127.0.0.1", "certificate-authority": path("ca.crt")});
    let kubeconfig = json!({
        "apiVersion": "v1",
        "kind": "Config",
        "clusters": [{"name": NODE, "cluster": server}],
        "users": [{"name": "admin", "user": {"token": token}}],
        "contexts": [{"name": NODE, "context": {"cluster": NODE, "user": "admin"}}],
        "current-context": NODE,
    });
    let tokens = format!("{token},admin,admin,system:masters\n");
    for (name, text) in [("kubeconfig", kubeconfig.to_string()), ("tokens.csv", tokens)] {
        fs::write(path(name), "")?;
        fs::set_permissions(path(name), fs::Permissions::from_mode(0o600))?;
        fs::write(path(name), text)?;
    }
    Ok(())
}

fn write_runtime_settings(cluster: &Cluster, more: &str) -> Result<()> {
    let (dir, tools) = (&cluster.dir, cluster.tools.display());
    let subnet = format!("10.244.{}.0/24", cluster.address.octets()[2]);
    let addresses =
        json!({"type": "host-local", "subnet": subnet, "routes": [{"dst": "0.0.0.0/0"}]});
    let bridge = json!({"type": "bridge", "bridge": "cni0", "isGateway": true, "ipam": addresses});
    let network = json!({"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]});
    fs::create_dir(dir.join("cni"))?;
    fs::write(dir.join("cni/pods.conflist"), network.to_string())?;

    let containerd = format!(
        r#"version = 2
        # This plugin writes to /opt, which is the machine's.
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.nri.v1.nri"]
        disable = false
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "{WORKLOAD_IMAGE}"
        disable_apparmor = true
        restrict_oom_score_adj = true
        cni = {{ bin_dir = "{tools}/cni", conf_dir = "{}/cni" }}
        {more}"#,
        dir.display()
    );
    Ok(fs::write(dir.join("containerd.toml"), containerd)?)
}

fn write_kubelet_settings(dir: &Path) -> Result<()> {
    fs::create_dir(dir.join("manifests"))?;
    let kubelet = json!({
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {"anonymous": {"enabled": true}, "webhook": {"enabled": false}},
        "authorization": {"mode": "AlwaysAllow"},
        "clusterDNS": [DNS_ADDRESS.to_string()],
        "clusterDomain": "cluster.local",
        "staticPodPath": dir.join("manifests"),
        // The kubelet must not change this machine's settings, or delete files to free its disk.
        "evictionHard": {"memory.available": "10Mi"},
        "failSwapOn": false,
        "imageGCHighThresholdPercent": 100,
        "makeIPTablesUtilChains": false,
        "oomScoreAdj": 0,
        "protectKernelDefaults": true,
        "volumePluginDir": "/run/flex",
    });
    Ok(fs::write(dir.join("kubelet.json"), kubelet.to_string())?)
}
