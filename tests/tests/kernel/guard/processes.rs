//! A sandbox is judged by all its processes, and by what they are now.

use std::os::unix::process::CommandExt;

use anyhow::Result;
use culvert_tests::{Lab, Namespace, Probe, Process, Proxy, wait_until};
use serde_json::json;

use super::{Forger, assert_says, datagram, dropped};
use crate::support::{gets_out, rules, selecting_boxes};

#[test]
fn a_launchers_capabilities_do_not_cost_the_workload_its_kernel_tunnels() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&rules(&[])).start()?;
    let launcher = "until [ -e /shared/go ]; do sleep 0.05; done; \
                    exec setpriv --bounding-set=-all --inh-caps=-all sleep infinity";
    let sandbox = lab.container("box").user(0).first_process(&["sh", "-c", launcher]);
    let sandbox = sandbox.capabilities(&["NET_ADMIN", "SYS_ADMIN", "SETPCAP"]).start()?;
    agent.wait_for_sandbox(&sandbox, |status| status["tunnels"]["by"] == "relay")?;
    lab.share("go", "")?;
    agent.wait_for_sandbox(&sandbox, |status| {
        status["state"] == "enforced"
            && status["tunnels"]["by"] == "kernel"
            && status["guard"].is_object()
    })?;
    Ok(())
}

#[test]
fn a_second_container_in_the_cgroup_is_guarded_on_its_own_veth() -> Result<()> {
    let lab = Lab::new()?;
    let first = lab.container("box/first").start()?;
    let second = lab.container("box/second").capabilities(&["NET_RAW"]).start()?;
    let mut forger = Forger::new(&lab, &second)?;
    forger.send(&datagram(&second))?;
    lab.outside().wait_for_arrival(|arrival| arrival.udp)?;

    let (agent, tap) = (lab.agent(&selecting_boxes(&[])).start()?, lab.outside().tap()?);
    let guard = agent.wait_for_state("/box", "enforced")?["guard"].clone();
    assert_eq!(guard["interfaces"], json!([first.veth(), second.veth()]));
    dropped(&agent, 1, || forger.send(&datagram(&second)).map(drop))?;
    tap.expect_silence()
}

#[test]
fn a_container_that_starts_beside_an_older_shell_is_noticed() -> Result<()> {
    let lab = Lab::new()?;
    let agent = lab.agent(&rules(&[])).args(&["--audit-interval", "3600"]).start()?;
    let mut shell = lab.on_node("sleep")?;
    lab.cgroup_root().child("box")?.adopt(shell.arg("infinity"))?;
    let _shell = Process::spawn(&mut shell)?;
    assert_says(&agent.wait_for_state("/box", "degraded")?["reason"], "node's network");
    let sandbox = lab.container("box/inner").proxy(Proxy::strict(&[])).start()?;
    agent.wait_for_sandbox("/box", |status| status["proxy"]["pid"] == sandbox.pid().as_raw())?;
    sandbox.curl("http://origin.test/")?.success().map(drop)
}

#[test]
fn a_sandbox_that_runs_and_stays_pending_becomes_degraded_and_the_agent_unready() -> Result<()> {
    let (lab, network) = (Lab::new()?, Namespace::network()?);
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    // This is what a runtime that hangs before it has made a container looks like.
    let mut runtime = lab.command(&network, "sleep")?;
    lab.cgroup_root().child("box")?.adopt(runtime.arg0("runsc").arg("infinity"))?;
    let mut runtime = Process::spawn(&mut runtime)?;
    let is_overdue =
        |status: &serde_json::Value| status["reason"].to_string().contains("is not enforced");
    assert_eq!(agent.wait_for_sandbox("/box", is_overdue)?["state"], "degraded");
    agent.wait_for_readiness(503, "still setting it up")?;
    runtime.signal(nix::sys::signal::Signal::SIGKILL)?;
    agent.wait_for_readiness(200, "").map(drop)
}

#[test]
fn net_admin_without_a_user_namespace_is_degraded_and_still_guarded() -> Result<()> {
    let lab = Lab::new()?;
    let sandbox = lab.container("box").capabilities(&["NET_ADMIN"]).start()?;
    let agent = lab.agent(&selecting_boxes(&[])).start()?;
    let status = agent.wait_for_state(&sandbox, "degraded")?;
    assert_says(&status["reason"], "NET_ADMIN with no user namespace");
    assert!(status["guard"].is_object() && !gets_out(&mut sandbox.probe()?)?);
    Ok(())
}

/// A user namespace whose owner is `owner` and which maps 65,536 ids from `base`, held by a process.
fn user_namespace(lab: &Lab, owner: u32, base: u32) -> Result<Process> {
    let ids = [format!("--reuid={owner}"), format!("--regid={owner}")];
    let mut holder = lab.on_node("setpriv")?;
    holder.args(ids).args(["--clear-groups", "unshare", "--user", "sleep", "infinity"]);
    let holder = Process::spawn(&mut holder)?;
    let file = |name| format!("/proc/{}/{name}", holder.pid());
    wait_until("the namespace", || Ok(std::fs::read_to_string(file("comm"))? == "sleep\n"))?;
    for map in ["uid_map", "gid_map"] {
        std::fs::write(file(map), format!("0 {base} 65536"))?;
    }
    Ok(holder)
}

/// From 2.3, containerd makes a pod's user namespace as the first UID of its range. A workload that
/// uses `newuidmap` owns a namespace whose range begins elsewhere.
#[test]
fn the_kernel_recognises_pid_1_in_a_user_namespace_that_only_a_runtime_could_make() -> Result<()> {
    for (owner, is_exempt) in [(100_000, true), (1000, false)] {
        let (lab, network) = (Lab::new()?, Namespace::network()?);
        lab.connect(&network)?;
        let (cgroup, users) =
            (lab.cgroup_root().child("box")?, user_namespace(&lab, owner, 100_000)?);
        let mut agent = lab.agent(&rules(&[])).start()?;
        agent.wait_for_state("/box", "pending")?;
        agent.kill()?;

        let (socket, mut first) = (Probe::socket_name(), lab.command(&network, "nsenter")?);
        first
            .arg(format!("--user=/proc/{}/ns/user", users.pid()))
            .args(["unshare", "--pid", "--fork"]);
        cgroup.adopt(
            first.arg(lab.dir().join("rootfs/lab/lab-probe")).arg(lab.shared().join(&socket)),
        )?;
        let mut probe = Probe::attach(&lab, &socket, Some(Process::spawn(&mut first)?))?;
        assert_eq!(gets_out(&mut probe)?, is_exempt);
    }
    Ok(())
}
