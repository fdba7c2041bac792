//! A further node, with its own namespaces, kubelet and containerd, on a veth to the first.

use std::fs;
use std::net::Ipv4Addr;
use std::ops::Deref;

use anyhow::Result;

use super::init::Init;
use super::reaper::Lifetime;
use super::{API_ADDRESS, Cluster, DNS_ADDRESS, NODE_ADDRESS, daemons};

pub const WORKER: &str = "node2";
const WORKER_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 244, 1, 1);

/// The second node. It leaves the cluster when it is dropped.
pub struct Worker<'a> {
    node: Cluster,
    first: &'a Cluster,
}

impl Deref for Worker<'_> {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.node
    }
}

impl Cluster {
    /// Starts a second node with these images, and returns once it is ready.
    pub fn join(&self, images: &[&std::path::Path]) -> Result<Worker<'_>> {
        let dir = tempfile::Builder::new().prefix("culvert-cluster-").tempdir()?;
        let mut node = Self::create(dir.path(), Init::Minimal, Lifetime::OfCaller)?;
        drop(dir.keep());
        (node.name, node.address) = (WORKER, WORKER_ADDRESS);
        let worker = Worker { node, first: self };
        worker.connect()?;

        let kubeconfig = worker.dir.join("kubeconfig");
        fs::copy(self.dir.join("kubeconfig"), &kubeconfig)?;
        let server = format!("https://{NODE_ADDRESS}");
        let text = fs::read_to_string(&kubeconfig)?.replace("https://127.0.0.1", &server);
        fs::write(kubeconfig, text)?;
        daemons::boot_worker(&worker, images)?;
        Ok(worker)
    }
}

impl Worker<'_> {
    /// Each node routes only the other's pod network and the cluster's services over the veth.
    fn connect(&self) -> Result<()> {
        // Neither node sees the other's processes, so the link is made from outside both.
        let (own, first) = (self.holder.join("ns/net"), self.first.holder.join("ns/net"));
        let mut link = std::process::Command::new("nsenter");
        link.arg(format!("--net={}", first.display()));
        link.args("ip link add worker type veth peer name uplink netns".split(' ')).arg(own);
        crate::run(&mut link)?.success()?;
        for step in [
            format!("hostname {WORKER}"),
            "ip address flush dev cni0".to_owned(),
            "ip link set cni0 address 02:00:0a:f4:01:01".to_owned(),
            format!("ip address add {WORKER_ADDRESS}/24 dev cni0"),
            format!("ip address delete {API_ADDRESS}/32 dev lo"),
            format!("ip address delete {DNS_ADDRESS}/32 dev lo"),
            "ip link set uplink up".to_owned(),
            format!("ip route add 10.244.0.0/24 dev uplink src {WORKER_ADDRESS}"),
            format!("ip route add 10.96.0.0/24 via {NODE_ADDRESS} src {WORKER_ADDRESS}"),
        ] {
            self.words(&step)?;
        }
        self.first.words("ip link set worker up")?;
        let route = format!("ip route add 10.244.1.0/24 via {WORKER_ADDRESS} dev worker onlink");
        self.first.words(&format!("{route} src {NODE_ADDRESS}")).map(drop)
    }

    /// With its kubelet gone, nothing else would remove the node's pods soon.
    fn leave(&self) -> Result<()> {
        let _ = self.stop(daemons::Daemon::Kubelet);
        self.first.words("ip link delete worker")?;
        self.first.words(&format!("kubectl delete --ignore-not-found node/{WORKER}"))?;
        let pods = format!("pods --all-namespaces --field-selector=spec.nodeName={WORKER}");
        super::retry(|| {
            self.first.words(&format!("kubectl delete --force --grace-period=0 {pods}"))?;
            let left = self.first.words(&format!("kubectl get --output=name {pods}"))?;
            anyhow::ensure!(left.is_empty(), "{left} are left");
            Ok(())
        })
    }
}

impl Drop for Worker<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.leave() {
            eprintln!("{WORKER} cannot leave the cluster: {error:#}");
        }
    }
}
