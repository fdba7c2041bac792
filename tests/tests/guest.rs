//! Tests that need kernel modules, older kernels, the clock or machine-wide mounts, so only the `vm` tier runs them.

use std::env;

use anyhow::{Context, Result, ensure};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::ECHO;
use culvert_tests::{Deadline, Lab, Probe, errno, policy, run, wait_until};
use nix::errno::Errno;
use nix::sys::time::TimeSpec;
use nix::time::ClockId;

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

/// Sets the guest's clock, and sets it back when it is dropped.
struct Step(i64);

impl Step {
    fn by(seconds: i64) -> Result<Self> {
        ensure!(
            env::var_os("CULVERT_DISPOSABLE_KERNEL").is_some(),
            "only a guest's clock may be set"
        );
        Self::shift(seconds).map(|()| Self(seconds))
    }

    fn shift(seconds: i64) -> Result<()> {
        let clock = ClockId::CLOCK_REALTIME;
        Ok(clock.set_time(clock.now()? + TimeSpec::new(seconds, 0))?)
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        let _ = Self::shift(-self.0);
    }
}

#[test]
fn a_rule_follows_a_clock_that_is_set_and_with_no_agent_is_never_prolonged() -> Result<()> {
    let timed = |until| policy::with(&[&format!("allow: [{{ports: [7], until: {until}}}]")]);
    let lab = Lab::new()?;
    let (sandbox, mut probe) = lab.container("box").start_with_probe()?;
    let mut agent = lab.agent(&timed(Deadline::after(3600))).start()?;
    agent.wait_for_state(&sandbox, "enforced")?;
    let mut passes = || errno(probe.udp(ORIGIN.v4(ECHO)).and_then(Probe::echo)).is_none();
    assert!(passes());

    let forward = Step::by(7200)?;
    assert!(!passes());
    agent.wait_for_sandbox(&sandbox, |status| status["expiring"].is_null())?;
    drop(forward);
    wait_until("the rule to return", || Ok(passes()))?;

    agent.kill()?;
    let forward = Step::by(7200)?;
    assert!(!passes());
    drop(forward);

    agent.restart()?;
    let soon = Deadline::soon();
    agent.apply(timed(soon))?;
    agent.kill()?;
    assert!(passes());
    soon.ensure_ahead()?;
    let _back = Step::by(-7200)?;
    wait_until("the rule to end", || Ok(!passes()))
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
