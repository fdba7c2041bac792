//! `culvert hook` under real Podman, with the hook's configuration from the Debian package.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use culvert_tests::network::ORIGIN;
use culvert_tests::outside::PAGE;
use culvert_tests::{Agent, Lab, Namespace, Output, culvert_binary, policy, run, wait_until};
use nix::mount::{MsFlags, mount};
use serde_json::{Value, json};

const HOOK: &str = include_str!("../../deploy/debian/oci-hook.json");
/// The first dial is to an address that no rule allows.
const DIALS: &str = r#"curl -s http://203.0.113.20/; echo "$?"; curl -s http://origin.test/"#;

/// Podman on a lab's node. Whatever it writes is in the lab, or in memory that only it sees.
struct Podman {
    mounts: Namespace,
    lab: Lab,
}

impl Podman {
    fn new(hook_timeout: &str) -> Result<Self> {
        let (lab, mounts) = (Lab::new()?, Namespace::mounts()?);
        let cgroups = lab.cgroup_root().path().parent().context("the lab has no cgroup")?;
        mounts.enter(|| {
            mount(Some(cgroups), "/sys/fs/cgroup", None::<&str>, MsFlags::MS_BIND, None::<&str>)?;
            for dir in ["/run", "/dev/shm", "/var/lib", "/var/tmp", "/etc/cni"] {
                if Path::new(dir).exists() {
                    mount(Some("tmpfs"), dir, Some("tmpfs"), MsFlags::empty(), None::<&str>)?;
                }
            }
            Ok(())
        })?;
        let mut hook: Value = serde_json::from_str(HOOK)?;
        hook["hook"]["path"] = json!(culvert_binary()?);
        hook["hook"]["env"] = json!([
            format!("CULVERT_STATE_DIR={}", lab.state_dir().display()),
            format!("CULVERT_HOOK_TIMEOUT={hook_timeout}"),
        ]);
        fs::create_dir(lab.dir().join("hooks"))?;
        fs::write(lab.dir().join("hooks/culvert.json"), hook.to_string())?;
        Ok(Self { mounts, lab })
    }

    fn command(&self, line: &str) -> Result<Command> {
        let mut podman = self.lab.command(self.lab.node(), "podman")?;
        self.mounts.adopt(&mut podman);
        podman.args(["--storage-driver=vfs", "--cgroup-manager=cgroupfs", "--runtime=runc"]);
        podman.args(["--events-backend=none", "--hooks-dir"]).arg(self.lab.dir().join("hooks"));
        podman.args(line.split_whitespace());
        Ok(podman)
    }

    /// Runs a script in a container on the lab's bridge. The namespace must outlive the container.
    fn run(&self, options: &str, script: &str) -> Result<(Output, Namespace)> {
        let network = Namespace::network()?;
        self.lab.connect(&network)?;
        let mut podman = self.command(&format!("run {options}"))?;
        podman.arg(format!("--network=ns:{}", network.path().display()));
        podman.args(["--dns=203.0.113.53", "--cgroup-parent=/sandboxes", "--http-proxy=false"]);
        // Podman's default limits need cgroup controllers and privileges that a machine may lack.
        podman.args(["--pids-limit=0", "--ulimit=nofile=1024:1024", "--ulimit=nproc=1024:1024"]);
        podman.args(["--volume=/usr:/usr:ro", "--rootfs"]);
        podman.arg(self.lab.dir().join("rootfs")).args(["sh", "-c", script]);
        Ok((run(&mut podman)?, network))
    }

    /// Starts an agent that allows the origin to the containers that `selector` matches.
    fn agent(&self, selector: &str) -> Result<Agent> {
        let spec = ["proxy: {redirect: false}", "allow: [{hosts: [origin.test], ports: [80]}]"];
        let policy = policy::named("lab", "/x", &spec).replace(r#"{cgroups: ["/x"]}"#, selector);
        self.lab.agent(&policy).start()
    }
}

#[test]
fn an_annotation_selects_a_container_from_its_first_dial() -> Result<()> {
    let podman = Podman::new("300")?;
    let _agent = podman.agent("{annotations: {example.com/role: agent}}")?;
    let (selected, _) = podman.run("--rm --annotation=example.com/role=agent", DIALS)?;
    assert_eq!(selected.success()?, format!("7\n{PAGE}"));
    let arrivals = podman.lab.outside().arrivals();
    assert!(matches!(&arrivals[..], [only] if ORIGIN.has(only.to.ip())), "{arrivals:?}");

    let (other, _) = podman.run("--rm --annotation=example.com/role=web", DIALS)?;
    assert_eq!(other.success()?, format!("{PAGE}0\n{PAGE}"));
    Ok(())
}

#[test]
fn a_container_has_podmans_name_at_every_start_and_leaves_nothing() -> Result<()> {
    let podman = Podman::new("300")?;
    let agent = podman.agent("{sandboxIds: [coder-*]}")?;
    let (started, _network) = podman.run("--detach --name=coder-1", "exec sleep 600")?;
    let id = started.success()?;
    for again in [false, true] {
        if again {
            run(&mut podman.command("restart --time=0 coder-1")?)?.success()?;
        }
        let status = agent.wait_for_state("coder-1", "enforced")?;
        assert_eq!(status["cgroup"], format!("/libpod-{}", id.trim()));
        let dials = run(podman.command("exec coder-1 sh -c")?.arg(DIALS))?;
        assert_eq!(dials.success()?, format!("7\n{PAGE}"));
    }
    run(&mut podman.command("rm --force --time=0 coder-1")?)?.success()?;
    wait_until("the container to be forgotten", || {
        let records = fs::read_dir(podman.lab.state_dir().join("containers"))?.count();
        Ok(records == 0 && agent.status()?["sandboxes"] == json!([]))
    })
}

#[test]
fn podman_starts_nothing_while_no_agent_answers() -> Result<()> {
    let podman = Podman::new("1")?;
    let refused = podman.run("--rm --name=web", DIALS)?.0.failure()?;
    assert!(refused.contains("container web start") && refused.contains("no agent"), "{refused}");
    assert_eq!(podman.lab.outside().arrivals(), []);
    Ok(())
}
