//! Nodes with containerd 2 and an API server, on which a test acts as the kubelet.

use std::fs;
use std::path::PathBuf;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow};
use culvert_tests::cluster::init::Init;
use culvert_tests::cluster::{Cluster, Origin};
use serde_json::{Value, json};

use super::cri::Cri;

const CRDS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/chart/files/crds.yaml");
pub const NAMESPACE: &str = "sandboxes";
/// The name of both gVisor's runtime class and its handler in containerd.
pub(super) const GVISOR: &str = "runsc";

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/runtimes/support");

type Shared = LazyLock<Result<Mutex<Booted>>>;
static CGROUPFS: Shared = LazyLock::new(|| Booted::new(Driver::Cgroupfs).map(Mutex::new));
static SYSTEMD: Shared = LazyLock::new(|| Booted::new(Driver::Systemd).map(Mutex::new));

/// How the kubelet or the runtime manages cgroups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Driver {
    /// A node with this driver has the same cgroup hierarchies as this machine.
    Cgroupfs,
    /// A node with this driver has systemd as its PID 1, and cgroup v2 alone.
    Systemd,
}

struct Booted {
    cri: Cri,
    cluster: Cluster,
}

impl Booted {
    fn new(driver: Driver) -> Result<Self> {
        let is_systemd = driver == Driver::Systemd;
        let runtimes = r#"plugins."io.containerd.grpc.v1.cri".containerd.runtimes"#;
        let settings = format!(
            r#"[{runtimes}.runc]
            runtime_type = "io.containerd.runc.v2"
            options = {{ BinaryName = "{SCRIPTS}/runc.sh", SystemdCgroup = {is_systemd} }}
            [{runtimes}.{GVISOR}]
            runtime_type = "io.containerd.runsc.v1"
            options = {{ TypeUrl = "io.containerd.runsc.v1.options", ConfigPath = "/run/runsc.toml" }}"#
        );
        let init = if is_systemd { Init::Systemd } else { Init::Minimal };
        let cluster = Cluster::without_kubelet(init, &super::runtimes()?, &settings)?;
        let runsc = if is_systemd { &format!("{SCRIPTS}/runsc-in-scope.sh") } else { "runsc" };
        fs::write(cluster.file("/run/runsc.toml"), format!("binary_name = {runsc:?}"))?;

        cluster.add_address(Origin::ADDRESS)?;
        Origin::publish(&cluster)?;
        cluster.kubectl(&["create", "--validate=false", "--filename", CRDS])?;
        let class = json!({"name": GVISOR});
        let account = json!({"name": "default", "namespace": NAMESPACE});
        let objects = json!({"apiVersion": "v1", "kind": "List", "items": [
            {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": NAMESPACE}},
            {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": account},
            {"apiVersion": "node.k8s.io/v1", "kind": "RuntimeClass", "metadata": class, "handler": GVISOR},
        ]});
        let create = ["create", "--validate=false", "--filename=-"];
        cluster.run_with_input("kubectl", &create, &objects.to_string())?;
        Ok(Self { cri: Cri::connect(cluster.file("/run/containerd/containerd.sock"))?, cluster })
    }
}

/// A node that one test has to itself, with no agent yet.
pub struct Node {
    /// The cgroup driver of containerd.
    pub driver: Driver,
    /// A server that no policy allows.
    pub denied: Origin,
    /// A server that [`Node::allow`] allows.
    pub allowed: Origin,
    booted: MutexGuard<'static, Booted>,
}

impl Node {
    /// Boots the node if no test has, and waits until no other test uses it.
    pub fn take(driver: Driver) -> Result<Self> {
        let shared = if driver == Driver::Systemd { &SYSTEMD } else { &CGROUPFS };
        let shared =
            shared.as_ref().map_err(|error| anyhow!("the node did not boot: {error:#}"))?;
        let booted = shared.lock().unwrap_or_else(PoisonError::into_inner);
        let serve = || Origin::serve(&booted.cluster, 0);
        Ok(Self { driver, denied: serve()?, allowed: serve()?, booted })
    }

    pub fn cluster(&self) -> &Cluster {
        &self.booted.cluster
    }

    pub(super) fn cri(&self) -> &Cri {
        &self.booted.cri
    }

    /// A rule that matches [`Node::allowed`].
    pub fn allow(&self) -> Value {
        json!({"cidrs": [Origin::ADDRESS], "ports": [self.allowed.address.port()]})
    }

    /// Makes a pod's cgroup as a kubelet with the driver `kubelet` would, and returns its path.
    pub(super) fn create_pod_cgroup(&self, kubelet: Driver, uid: &str) -> Result<String> {
        let slice = format!("kubepods-besteffort-pod{}.slice", uid.replace('-', "_"));
        let path = match kubelet {
            Driver::Cgroupfs => format!("/kubepods/besteffort/pod{uid}"),
            Driver::Systemd => format!("/kubepods.slice/kubepods-besteffort.slice/{slice}"),
        };
        match self.driver {
            Driver::Systemd => drop(self.cluster().run("systemctl", &["start", &slice])?),
            Driver::Cgroupfs => fs::create_dir_all(self.cgroup_folder(&path))?,
        }
        Ok(path)
    }

    pub(super) fn remove_pod_cgroup(&self, path: &str) -> Result<()> {
        let name = path.rsplit('/').next().unwrap_or(path);
        match self.driver {
            Driver::Systemd => self.cluster().run("systemctl", &["stop", name]).map(drop),
            // The runtime has made the same path in each v1 hierarchy.
            Driver::Cgroupfs => {
                let find =
                    ["/sys/fs/cgroup", "-type", "d", "-path", &format!("*/{name}*"), "-delete"];
                self.cluster().run("find", &find).map(drop)
            }
        }
    }

    fn cgroup_folder(&self, path: &str) -> PathBuf {
        let is_hybrid = self.cluster().file("/sys/fs/cgroup/unified").exists();
        let root = if is_hybrid { "/sys/fs/cgroup/unified" } else { "/sys/fs/cgroup" };
        self.cluster().file(&format!("{root}{path}"))
    }
}
