//! Servers outside the pods, which count who reaches them.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use anyhow::Result;

use super::{Cluster, DNS_ADDRESS};

/// A web server on the node. Pods' proxies serve port 80 alone, so whatever arrives at an origin on
/// another port has come directly.
pub struct Origin {
    pub address: SocketAddr,
    arrivals: Arc<AtomicUsize>,
}

impl Origin {
    pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 10);
    pub const NAME: &str = "origin.test";
    pub const GREETING: &str = "hello from the origin";

    pub fn serve(cluster: &Cluster, port: u16) -> Result<Self> {
        let listener = cluster.in_network(|| TcpListener::bind((Self::ADDRESS, port)))??;
        let origin = Self { address: listener.local_addr()?, arrivals: Arc::default() };
        let arrivals = origin.arrivals.clone();
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                arrivals.fetch_add(1, Ordering::SeqCst);
                thread::spawn(move || {
                    let mut head = BufReader::new(&stream).lines().map_while(Result::ok);
                    head.find(String::is_empty);
                    write!(stream, "HTTP/1.0 200 OK\r\n\r\n{}", Self::GREETING)
                });
            }
        });
        Ok(origin)
    }

    /// Starts the cluster's name server, which knows only [`Origin::NAME`].
    pub fn publish(cluster: &Cluster) -> Result<()> {
        Self::publish_as(cluster, Self::NAME, DNS_ADDRESS)
    }

    /// Starts a name server on one of the node's addresses, which knows the origin only by this name.
    pub fn publish_as(cluster: &Cluster, name: &str, server: Ipv4Addr) -> Result<()> {
        let dnsmasq = format!(
            "dnsmasq --conf-file=/dev/null --pid-file= --user=root --no-resolv --no-hosts --local=/#/
             --bind-interfaces --listen-address={server} --host-record={name},{}",
            Self::ADDRESS
        );
        cluster.words(&dnsmasq).map(drop)
    }

    pub fn arrivals(&self) -> usize {
        self.arrivals.load(Ordering::SeqCst)
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }

    /// A command that dials at once, and ends with a failure unless it is answered.
    pub fn dial(&self) -> Vec<String> {
        ["wget", "-qO-", &self.url()].map(String::from).into()
    }
}
