//! Tests that need kernel modules, older kernels or machine-wide mounts, so only the `vm` tier runs them.

use anyhow::{Context, Result};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, errno, policy, run};
use nix::errno::Errno;

#[test]
fn sctp_is_refused() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut probe) = lab.container("box").start_with_probe()?;
    let (tap, peers) = (lab.outside().tap()?, [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)]);
    for peer in peers {
        probe.socket("sctp", peer).context("this test needs a kernel with SCTP")?;
        assert_eq!(errno(probe.connect(peer)), Some(Errno::ECONNREFUSED));
        tap.wait_for(|sent| sent.to == peer.ip() && sent.protocol == libc::IPPROTO_SCTP as u8)?;
    }

    let agent = lab.agent(&policy::with(&[])).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    for peer in peers {
        assert_eq!(errno(probe.socket("sctp", peer)), Some(Errno::EPERM));
    }
    tap.expect_silence()
}

/// Linux 7.1 removed the protocol.
#[test]
fn udp_lite_is_refused_on_new_sockets_and_on_open_ones() -> Result<()> {
    let lab = Lab::new()?;
    let (sandbox, mut probe) = lab.container("box").start_with_probe()?;
    let (tap, peers) = (lab.outside().tap()?, [ORIGIN.v4(ECHO), ORIGIN.v6(ECHO)]);
    for peer in peers {
        probe.socket("udplite", peer).context("this test needs a kernel with UDP-Lite")?;
        probe.send_to(peer, "marco")?.call("keep")?;
        tap.wait_for(|sent| sent.to == peer.ip())?;
    }

    let agent = lab.agent(&policy::with(&[])).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    for peer in peers.into_iter().rev() {
        assert_eq!(errno(probe.socket("udplite", peer)), Some(Errno::EPERM));
        probe.call("take")?;
        assert_eq!(errno(probe.send_to(peer, "secret")), Some(Errno::EPERM));
    }
    tap.expect_silence()
}

/// While a v1 hierarchy exists, every process of the machine is in it, whoever can see the mount.
#[test]
fn with_cgroup_v1_alone_the_agent_names_the_boot_option() -> Result<()> {
    const HIERARCHY: &str = "mount -t cgroup -o none,name=lab cgroup";
    let top_of_a_node = format!("mount -t tmpfs tmpfs $0; mkdir $0/lab; {HIERARCHY} $0/lab");
    for script in [top_of_a_node, format!("{HIERARCHY} $0")] {
        let lab = Lab::new()?;
        run(lab.on_node("sh")?.args(["-ec", &script]).arg(lab.cgroup_root().path()))?.success()?;
        let agent = lab.agent(&policy::with(&[])).spawn()?;
        let said = agent.wait_for_readiness(503, "no cgroup v2 tree")?;
        assert!(said.contains("systemd.unified_cgroup_hierarchy=1"), "{said}");
    }
    Ok(())
}
