//! Culvert beside the kind of firewall that OpenShell's sidecar topology installs in a pod.
//!
//! `policies/openshell-sidecar.yaml` tells users what these tests show.

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Agent, Container, Lab, Probe, Proxy, errno, run};
use nix::errno::Errno;

use crate::support::{ALLOW_ECHO, enforce, gets_out, is_synthetic};

/// The proxy's user in OpenShell by default, and when it does not identify callers.
const ROOT: u32 = 0;
const UNPRIVILEGED: u32 = 1337;
const WORKLOAD: u32 = 1000;

const BY_NAME: [&str; 2] =
    ["allow: [{hosts: [other.test], ports: [7]}]", "dns: {resolve: [origin.test]}"];

struct Pod {
    lab: Lab,
    sandbox: Container,
    proxy_uid: u32,
    _agent: Agent,
}

impl Pod {
    fn start(proxy_uid: u32, spec: &[&str]) -> Result<Self> {
        let lab = Lab::new()?;
        // Without SYS_PTRACE, the proxy cannot identify another user's process.
        let proxy = Proxy::strict(&["anonymous"]);
        let sandbox = lab.container("box").user(proxy_uid).proxy(proxy).start()?;
        let _agent = enforce(&lab, &sandbox, spec)?;
        Ok(Self { lab, sandbox, proxy_uid, _agent })
    }

    /// Rejects new TCP and UDP flows, except on loopback and from the proxy's user.
    fn install_firewall(&self) -> Result<()> {
        let table = format!(
            "table inet pod {{ chain leaving {{
                type filter hook output priority 0;
                oifname lo accept; ct state established,related accept; meta skuid {} accept;
                meta l4proto {{ tcp, udp }} reject;
            }}; }}",
            self.proxy_uid
        );
        run(self.lab.command(self.sandbox.network(), "nft")?.arg(table))?.success().map(drop)
    }

    fn workload(&self) -> Result<Probe> {
        self.sandbox.probe_as(WORKLOAD)
    }
}

#[test]
fn synthetic_names_and_proxied_connections_pass_the_firewall() -> Result<()> {
    for proxy_uid in [ROOT, UNPRIVILEGED] {
        let pod = Pod::start(proxy_uid, &[])?;
        pod.install_firewall()?;
        let mut probe = pod.workload()?;
        assert!(is_synthetic(probe.resolve("origin.test")?));
        probe.dial("origin.test", ECHO)?.echo()?;
        assert_eq!(pod.sandbox.proxy_targets()?, ["origin.test:7"]);
    }
    Ok(())
}

#[test]
fn the_firewall_rejects_what_a_rule_allows_by_address() -> Result<()> {
    let pod = Pod::start(ROOT, &[ALLOW_ECHO])?;
    let mut probe = pod.workload()?;
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    assert!(gets_out(&mut probe)?);

    pod.install_firewall()?;
    assert_eq!(errno(probe.tcp(ORIGIN.v4(ECHO))), Some(Errno::ECONNREFUSED));
    assert!(!gets_out(&mut probe)?);
    Ok(())
}

#[test]
fn rules_by_name_and_real_lookups_pass_the_firewall_of_a_root_proxy() -> Result<()> {
    let pod = Pod::start(ROOT, &BY_NAME)?;
    pod.install_firewall()?;
    let mut probe = pod.workload()?;
    probe.dial("other.test", ECHO)?.echo()?;
    assert_eq!(probe.resolve("origin.test")?, ORIGIN.v4(0).ip());
    assert!(pod.sandbox.proxy_targets()?.is_empty());
    Ok(())
}

#[test]
fn rules_by_name_and_real_lookups_fail_behind_the_firewall_of_another_user() -> Result<()> {
    for has_firewall in [false, true] {
        let pod = Pod::start(UNPRIVILEGED, &BY_NAME)?;
        if has_firewall {
            pod.install_firewall()?;
        }
        let mut probe = pod.workload()?;
        assert_eq!(probe.dial("other.test", ECHO).and_then(Probe::echo).is_err(), has_firewall);
        assert_eq!(probe.resolve("origin.test").is_err(), has_firewall);
    }
    Ok(())
}
