//! A proxy outside the sandbox, behind a Service's address, and running a test again with one.

use std::cell::Cell;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use anyhow::Result;

use crate::network::{NODE, OTHER};
use crate::{Container, Lab, Namespace, Proxy};

/// The node translates this address to that of the proxy, as kube-proxy does.
pub const SERVICE: SocketAddr =
    SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::new(10, 96, 0, 9), 8000));

/// Marks a test that also runs with its strict proxy outside the sandbox, as `TEST::shared_proxy`.
#[macro_export]
macro_rules! also_shared_proxy {
    ($(#[$attribute:meta])* fn $name:ident() -> $result:ty $body:block) => {
        $crate::also_shared_proxy!([shared_proxy] $(#[$attribute])* fn $name() -> $result $body);
    };
    ([$($way:ident),+] $(#[$attribute:meta])* fn $name:ident() -> $result:ty $body:block) => {
        $(#[$attribute])*
        fn $name() -> $result $body

        mod $name {$(
            #[test]
            fn $way() -> anyhow::Result<()> {
                $crate::$way::run(super::$name)
            }
        )+}
    };
}

/// Both [`crate::also_relay_only`] and [`also_shared_proxy`].
#[macro_export]
macro_rules! on_every_path {
    ($($test:tt)+) => {
        $crate::also_shared_proxy!([relay_only, shared_proxy] $($test)+);
    };
}

thread_local! {
    static ENABLED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test`. On this thread a container's strict proxy then runs outside, and policies point to it.
pub fn run<T>(test: impl FnOnce() -> T) -> T {
    crate::relay_only::with_flag(&ENABLED, test)
}

pub(crate) fn is_enabled() -> bool {
    ENABLED.get()
}

/// Within [`run`], replaces the sandbox's own proxy in a line of a policy.
pub(crate) fn adapt(line: &str) -> String {
    let shared = format!(r#"address: "{SERVICE}", identify: true"#);
    match is_enabled() {
        true => {
            line.replace(r#"address: "127.0.0.1:3128", "#, "").replace(r#"container: "*""#, &shared)
        }
        false => line.into(),
    }
}

/// Starts the strict proxy in the outside, where it answers at every address, and makes [`SERVICE`]
/// lead to it. The node drops what its connection tracking finds invalid, and completes each checksum
/// on the way out, so that the proxy checks it.
pub fn start(lab: &Lab) -> Result<Container> {
    let (ip, port, backend) = (SERVICE.ip(), SERVICE.port(), OTHER.v4(Proxy::PORT));
    let rules = format!(
        "table ip service {{
           chain pre {{ type nat hook prerouting priority -100; ip daddr {ip} tcp dport {port} dnat to {backend}; }}
           chain post {{ type nat hook postrouting priority 100; ct status dnat masquerade; }}
           chain invalid {{ type filter hook forward priority 0; ip daddr {ip} counter drop; }}
         }}"
    );
    lab.node().sysctl(&[("ipv4/ip_forward", "1"), ("ipv4/conf/br0/send_redirects", "0")])?;
    lab.node().sysctl(&[("ipv4/conf/all/send_redirects", "0")])?;
    let script = format!("nft '{rules}'; ethtool -K veth1 tx off");
    crate::run(lab.on_node("sh")?.args(["-ec", &script]))?.success()?;
    let proxy = Proxy::strict(&["anonymous", "listen=[::]:3128"]);
    lab.container("shared-proxy").outside().own_proxy(proxy).start()
}

/// Sends a sandbox's packets for [`SERVICE`] to the node, which is not its default gateway.
/// A container under gVisor has this from its creation, since it takes no route later.
pub fn route(network: &Namespace) -> Result<()> {
    if crate::gvisor::is_enabled() { Ok(()) } else { add_route(network) }
}

pub(crate) fn add_route(network: &Namespace) -> Result<()> {
    network.ip(&format!("route add {} via {}", SERVICE.ip(), NODE.v4)).map(drop)
}
