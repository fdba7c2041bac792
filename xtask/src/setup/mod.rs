//! Installs what a task needs and the machine lacks.

mod apt;
pub mod cross;
pub mod ebpf;
pub mod unpacked;

use std::thread;

use anyhow::{Context, Result, anyhow};

use crate::process::{Run, command};
use crate::{cluster, runtimes, test, vm};

/// A task with needs beyond the eBPF toolchain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Lint,
    Demo,
    Unit,
    Kernel,
    Cluster,
    Runtimes,
    Upgrade,
    Vm,
    Browser,
    Podman,
    Deb,
    Arm64,
    Manifests,
    Bench,
}

const BUILD: &str = "gcc libc6-dev";
const CONTAINERS: &str = "curl iproute2 runc tinyproxy-bin util-linux";
const PEERS: &str = "bpftool default-jdk-headless ethtool git golang-go iputils-ping libc-ares-dev \
    musl-tools netcat-openbsd nftables nodejs openssh-client openssh-server openssl postgresql \
    postgresql-client prometheus python3 socat squid";

impl Need {
    /// Debian packages, in groups.
    fn packages(self) -> &'static [&'static str] {
        match self {
            Self::Lint => &["git nodejs python3-venv shellcheck"],
            Self::Demo => &[CONTAINERS],
            Self::Unit => &[],
            Self::Kernel => &[CONTAINERS, PEERS],
            Self::Cluster => {
                &[CONTAINERS, "bpftool dnsmasq-base openssl prometheus python3-venv unzip"]
            }
            Self::Runtimes => &[CONTAINERS, PEERS, "patchelf python3-venv systemd unzip"],
            Self::Upgrade => &[CONTAINERS, "bpftool git"],
            Self::Manifests => &["python3-venv unzip"],
            Self::Vm => &[CONTAINERS, PEERS, "kmod qemu-system-x86"],
            Self::Browser => &[CONTAINERS, "chromium chromium-driver fonts-dejavu-core"],
            Self::Podman => &[CONTAINERS, "podman"],
            Self::Deb => {
                &[CONTAINERS, "crun dbus iptables kmod man-db podman qemu-system-x86 systemd"]
            }
            Self::Arm64 => &["kmod qemu-system-arm"],
            Self::Bench => {
                &[CONTAINERS, "dnsmasq-base libnginx-mod-stream nftables nginx redsocks"]
            }
        }
    }
}

/// Sets up for the commands and tiers that `names` lists.
pub fn run(names: &[&str]) -> Result<()> {
    let needs = names.iter().map(|&name| match name {
        "lint" => Ok(vec![Need::Lint]),
        "demo" => Ok(vec![Need::Demo]),
        "bench" => Ok(vec![Need::Bench]),
        "manifests" => Ok(vec![Need::Manifests]),
        "dist" => Ok(Vec::new()),
        "test" => test::needs(&[]),
        tier => test::needs(&[tier]).context("name a command, such as lint or test, or a tier"),
    });
    ensure(&needs.collect::<Result<Vec<_>>>()?.concat())
}

pub fn ensure(needs: &[Need]) -> Result<()> {
    thread::scope(|scope| {
        // Building Kubernetes takes longest and needs no package, so it runs during the other steps.
        let servers = has_cluster(needs).then(|| scope.spawn(cluster::build_servers));
        install(needs)?;
        let built = servers.map_or(Ok(Ok(())), |servers| servers.join());
        built.map_err(|_| anyhow!("the build of Kubernetes panicked"))?
    })
}

fn install(needs: &[Need]) -> Result<()> {
    let groups = needs.iter().flat_map(|need| need.packages()).chain([&BUILD]);
    let packages: Vec<_> = groups.flat_map(|group| group.split_whitespace()).collect();
    apt::install(&packages)?;
    // Other builds of Node.js than Debian's bring their own npm, and conflict with Debian's.
    if needs.contains(&Need::Lint) && !command!("npm", "--version").succeeds() {
        apt::install(&["npm"])?;
    }
    if needs.iter().any(|need| need.packages().contains(&PEERS)) && !node_has_websockets() {
        apt::install(&["node-undici"])?;
    }
    ebpf::ensure()?;
    if has_cluster(needs) {
        cluster::fetch()?;
    }
    if needs.contains(&Need::Runtimes) {
        runtimes::fetch()?;
    }
    if needs.contains(&Need::Vm) {
        vm::KERNELS.iter().try_for_each(|kernel| kernel.fetch().map(drop))?;
    }
    Ok(())
}

/// The `runtimes` tier uses the cluster's API server, clients and image.
fn has_cluster(needs: &[Need]) -> bool {
    needs.contains(&Need::Cluster) || needs.contains(&Need::Runtimes)
}

fn node_has_websockets() -> bool {
    command!("node", "--experimental-websocket", "--eval", "WebSocket").succeeds()
}
