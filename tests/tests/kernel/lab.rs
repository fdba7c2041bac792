//! Checks the properties of the lab that the other tests rely on.

use std::fs;

use anyhow::Result;
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::{ECHO, PAGE};
use culvert_tests::{IdRange, Lab, Proxy, also_relay_only, apply, errno, relay_only};
use nix::errno::Errno;

use crate::support::enforced;

#[test]
fn a_container_has_no_privilege_and_reaches_the_origin_in_both_families() -> Result<()> {
    let lab = Lab::new()?;
    let container = lab.container("box").start()?;
    let status = container.run(&["cat", "/proc/self/status"])?.success()?;
    assert!(status.contains("Uid:\t1000") && status.contains("CapBnd:\t0000000000000000"));
    assert_eq!(container.curl("http://origin.test/")?.success()?, PAGE);

    let (tap, mut probe) = (lab.outside().tap()?, container.probe()?);
    for address in ORIGIN.every_way(ECHO) {
        probe.tcp(address)?.echo()?.udp(address)?.echo()?;
        tap.wait_for(|packet| packet.port == ECHO && packet.to == address.ip().to_canonical())?;
    }
    Ok(())
}

#[test]
fn the_outside_has_no_route_onwards() -> Result<()> {
    let lab = Lab::new()?;
    let routes = lab.outside().network().ip("route show table all")?;
    assert!(routes.contains("10.77.0.0/16"), "{routes}");
    assert!(!routes.contains("default") && !routes.contains("via"), "{routes}");
    Ok(())
}

#[test]
fn a_user_namespace_has_the_map_it_was_given_and_owns_its_network() -> Result<()> {
    let lab = Lab::new()?;
    let map = [IdRange { inside: 0, host: 3_285_581_824, size: 65_536 }];
    let container = lab.container("box").id_map(&map).capabilities(&["NET_RAW"]).start()?;
    let status = fs::read_to_string(format!("/proc/{}/status", container.pid()))?;
    assert!(status.contains("Uid:\t3285582824"), "{status}");
    container.probe()?.socket("raw", ORIGIN.v4(0))?.tcp(ORIGIN.v4(ECHO))?.echo()?;
    let mut plain = lab.container("plain").start_with_probe()?;
    assert_eq!(errno(plain.1.socket("raw", ORIGIN.v4(0))), Some(Errno::EPERM));
    Ok(())
}

#[test]
fn each_proxy_serves_a_cooperative_client_and_refuses_the_forbidden_host() -> Result<()> {
    let lab = Lab::new()?;
    for proxy in [Proxy::Tinyproxy, Proxy::Squid, Proxy::strict(&["allow=/usr/bin/curl"])] {
        let container = lab.container("box").proxy(proxy).start()?;
        let curl = |url| container.run(&["curl", "-sSpx", "127.0.0.1:3128", url]);
        assert_eq!(curl("http://origin.test/")?.success()?, PAGE);
        assert!(curl("http://forbidden.test/")?.failure()?.contains("403"));
    }
    Ok(())
}

#[test]
fn nothing_is_left_of_a_lab_in_any_cgroup_hierarchy() -> Result<()> {
    let lab = Lab::new()?;
    let (dir, cgroup) = (lab.dir().to_owned(), lab.cgroup_root().path().to_owned());
    let container = lab.container("box").start()?;
    let ours = fs::read_to_string("/proc/self/cgroup")?;
    let theirs = fs::read_to_string(format!("/proc/{}/cgroup", container.pid()))?;
    let moved: Vec<_> = theirs.lines().filter(|line| !ours.lines().any(|l| l == *line)).collect();
    assert!(matches!(moved[..], [only] if only.starts_with("0::")), "{moved:?}");

    let mut stray = culvert_tests::Process::spawn(lab.on_node("sleep")?.arg("infinity"))?;
    drop((container, lab));
    assert!(!stray.wait()?.status.success());
    assert!(!dir.exists() && !cgroup.parent().is_some_and(|path| path.exists()));
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_marked_test_runs_once_with_tunnels_in_the_kernel_and_once_without() -> Result<()> {
    let (_lab, sandbox, agent) = enforced(&[])?;
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
    let in_kernel = agent.kernel_tunnels()?;
    assert_eq!(in_kernel, if relay_only::is_enabled() { 0.0 } else { 1.0 });
    Ok(())
}
