//! `kubectl culvert`, on a cluster of two nodes. They share one test, since a node is slow to join.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use culvert_tests::cluster::{Cluster, Daemon, NODE, WORKER, Worker};
use culvert_tests::{Metrics, Output, Process, culvert_binary, run};
use nix::sys::signal::{Signal, killpg};
use serde_json::{Value, json};

use crate::support::{AGENT_NAMESPACE, Origin, Space, container, eventually, items};

/// The pod on each node.
const PODS: [(&str, &str); 2] = [("near", NODE), ("far", WORKER)];

#[test]
fn one_terminal_operates_two_nodes() -> Result<()> {
    let space = Space::alone()?;
    let image = std::env::var("CULVERT_IMAGE")?;
    let worker = space.node.join(&[Path::new(&image)])?;
    let plugin = space.node.file("/run/kubectl-culvert");
    std::os::unix::fs::symlink(culvert_binary()?, plugin)?;
    space.enforce_with(json!({"proxy": {"redirect": false}}))?;
    for (name, node) in PODS {
        let mut pod = space.job(name, container("agent", &["sleep", "3600"]));
        pod["spec"]["nodeName"] = node.into();
        pod["metadata"]["labels"]["place"] = name.into();
        space.start(pod)?;
    }
    wait_for_both(&space)?;

    each_command_finds_the_sandboxs_node(&space)?;
    the_page_shows_the_other_nodes_sandbox(&space)?;
    a_grant_reaches_the_other_node(&space)?;
    the_documented_role_is_enough(&space)?;
    two_agents_write_each_status_once(&space)?;
    following_goes_on_while_the_agents_are_replaced(&space, &worker)?;
    a_node_that_is_down_is_named(&space, &worker)
}

fn plugin(space: &Space, args: &str) -> Command {
    let mut kubectl = space.node.command("sh");
    kubectl.args(["-c", r#"PATH=$PATH:/run exec kubectl culvert "$@""#, "sh"]);
    kubectl.args(args.split(' ')).args(["-n", &space.name, "--node-timeout=60"]);
    kubectl
}

/// A command that runs until it is dropped.
struct Background(Process);

impl Background {
    fn spawn(space: &Space, args: &str) -> Result<Self> {
        Process::spawn(&mut plugin(space, args)).map(Self)
    }
}

impl Drop for Background {
    /// `nsenter` forks, so the signal goes to the process group that it leads.
    fn drop(&mut self) {
        let _ = killpg(self.0.pid(), Signal::SIGKILL);
    }
}

fn culvert(space: &Space, args: &str) -> Result<Output> {
    run(&mut plugin(space, args))
}

/// Each sandbox's name, node and state.
fn placed(printed: &str) -> Result<Vec<String>> {
    let status: Value = serde_json::from_str(printed)?;
    let line = |one: &Value| {
        ["name", "node", "state"].map(|key| one[key].as_str().unwrap_or("-").to_owned())
    };
    Ok(items(&status["sandboxes"]).iter().map(|one| line(one).join(" ")).collect())
}

fn wait_for_both(space: &Space) -> Result<()> {
    eventually(|| {
        let found = placed(&culvert(space, "status --json")?.success()?)?;
        ensure!(found == ["far node2 enforced", "near node1 enforced"], "{found:?}");
        Ok(())
    })
}

/// Makes a refusal, which its port identifies.
fn dial(space: &Space, pod: &str, port: u16) -> Result<()> {
    let curl = format!("exec {pod} -- curl -sS --max-time 30 http://{}:{port}/", Origin::ADDRESS);
    let refusal = space.kubectl(&curl).err().context("a direct connection got out")?;
    ensure!(refusal.to_string().contains("curl: (7)"), "{refusal}");
    Ok(())
}

fn each_command_finds_the_sandboxs_node(space: &Space) -> Result<()> {
    let selected = culvert(space, "status --json -l place=far")?.success()?;
    assert_eq!(placed(&selected)?, ["far node2 enforced"]);
    dial(space, "far", 1001)?;
    eventually(|| {
        let events = culvert(space, "events --sandbox far")?.success()?;
        ensure!(events.contains(":1001") && events.contains("on node2"), "{events}");
        Ok(())
    })?;
    let explained =
        culvert(space, &format!("explain far {}:1001 --expect allow", Origin::ADDRESS))?;
    assert_eq!(explained.status.code(), Some(3), "{explained:?}");
    assert!(explained.stdout.contains("Last try"), "{explained:?}");
    assert!(culvert(space, "suggest far")?.success()?.contains("1001"));
    assert!(culvert(space, "suggest near")?.stderr.contains("nothing to suggest"));
    Ok(())
}

fn the_page_shows_the_other_nodes_sandbox(space: &Space) -> Result<()> {
    let mut ui = Background::spawn(space, "ui")?;
    let url = eventually(|| {
        ui.0.ensure_running()?;
        ui.0.stdout()?.strip_suffix('\n').map(str::to_owned).context("no address yet")
    })?;
    let (base, token) = url.split_once("/#token=").context("no token")?;
    let get = |path: &str| -> Result<Value> {
        let curl = format!("curl -sS --fail-with-body --oauth2-bearer {token} {base}/api/{path}");
        Ok(serde_json::from_str(&space.node.words(&curl)?)?)
    };
    assert_eq!(get("sandboxes")?["sandboxes"][0]["node"], WORKER);
    let (place, host) = (format!("name={}/far&node={WORKER}", space.name), Origin::ADDRESS);
    let detail = get(&format!("sandbox?{place}"))?;
    let is_listed = detail["destinations"].to_string().contains(&host.to_string());
    assert!(detail["recent_only"] == false && is_listed, "{detail}");
    assert_eq!(get(&format!("explain?{place}&destination={host}:1001"))?["verdict"], "deny");
    Ok(())
}

fn a_grant_reaches_the_other_node(space: &Space) -> Result<()> {
    let destination = format!("far {}:1002", Origin::ADDRESS);
    culvert(space, &format!("grant {destination} --for 15m"))?.success()?;
    eventually(|| culvert(space, &format!("explain {destination} --expect allow"))?.success())?;
    // The next steps count the statuses that are written.
    space.kubectl("wait --timeout=120s --for=condition=Accepted egresspolicies --all").map(drop)
}

fn the_documented_role_is_enough(space: &Space) -> Result<()> {
    let secret = eventually(|| {
        let account = space.node.get_json(&format!("-n {} serviceaccount/sandbox", space.name))?;
        account["secrets"][0]["name"].as_str().map(str::to_owned).context("no token yet")
    })?;
    let token = space.kubectl(&format!("get secret/{secret} -ojsonpath={{.data.token}}"))?;
    let token = String::from_utf8(data_encoding::BASE64.decode(token.as_bytes())?)?;
    let mut config: Value =
        serde_json::from_slice(&std::fs::read(space.node.dir().join("kubeconfig"))?)?;
    config["users"][0]["user"]["token"] = token.into();
    let file = space.node.dir().join("limited-kubeconfig");
    std::fs::write(&file, config.to_string())?;
    let status = format!("status far --json --kubeconfig {}", file.display());
    assert!(culvert(space, &status)?.failure()?.contains("forbidden"));

    let manual = include_str!("../../../docs/cluster.md");
    let role = manual.split("```yaml\n").find(|block| block.contains("kind: Role\n"));
    space.node.apply(role.and_then(|block| block.split("```").next()).context("no Role")?)?;
    let account = format!("--serviceaccount={}:sandbox", space.name);
    let bind = format!("create rolebinding {} --role=culvert-operator {account}", space.name);
    space.node.words(&format!("kubectl -n {AGENT_NAMESPACE} {bind}"))?;
    let printed = eventually(|| culvert(space, &status)?.success())?;
    assert_eq!(placed(&printed)?, ["far node2 enforced"]);
    Ok(())
}

fn two_agents_write_each_status_once(space: &Space) -> Result<()> {
    const POLICIES: u32 = 20;
    let requests = || -> Result<f64> {
        let metrics = Metrics(space.node.words("kubectl get --raw=/metrics")?);
        let status = [("resource", "egresspolicies"), ("subresource", "status")];
        Ok(metrics.sum("apiserver_request_total", &status))
    };
    let (before, spec) = (requests()?, json!({"selector": {"sandboxIds": ["none"]}}));
    space.apply((0..POLICIES).map(|n| space.namespaced_policy(&format!("p{n}"), spec.clone())))?;
    space.kubectl("wait --timeout=120s --for=condition=Accepted egresspolicies --all")?;
    // A writer that stalls is replaced, which costs a conflict.
    let writes = requests()? - before;
    assert!((POLICIES..POLICIES + 5).contains(&(writes as u32)), "{writes} writes");
    Ok(())
}

fn following_goes_on_while_the_agents_are_replaced(space: &Space, worker: &Worker) -> Result<()> {
    let mut follower = Background::spawn(space, "events --follow")?;
    let mut dial_both = |ports: [u16; 2]| {
        PODS.iter().zip(ports).try_for_each(|((pod, _), port)| dial(space, pod, port))?;
        eventually(|| {
            follower.0.ensure_running()?;
            let printed = follower.0.stdout()?;
            ensure!(ports.iter().all(|port| printed.contains(&format!(":{port}"))), "{printed}");
            Ok(printed)
        })
    };
    dial_both([2001, 2002])?;
    let agents = "pods --selector=app.kubernetes.io/name=culvert";
    space.node.words(&format!("kubectl delete -n {AGENT_NAMESPACE} {agents}"))?;
    wait_for_both(space)?;
    let printed = dial_both([3001, 3002])?;
    for port in [1001, 2001, 2002, 3001, 3002] {
        assert_eq!(printed.matches(&format!(":{port} ")).count(), 1, "{port} in\n{printed}");
    }

    // The follower's commands must not stay behind in the agents' pods.
    let is_running = |node: &Cluster| node.words("pgrep --full ^culvert.events").is_ok();
    ensure!(is_running(worker), "no command follows the events");
    drop(follower);
    eventually(|| {
        ensure!(!is_running(worker) && !is_running(space.node), "a command was left behind");
        Ok(())
    })?;
    space.node.wait_for_nri()
}

fn a_node_that_is_down_is_named(space: &Space, worker: &Worker) -> Result<()> {
    worker.stop(Daemon::Kubelet)?;
    let output = culvert(space, "status --json")?;
    assert_eq!(output.status.code(), Some(4), "{output:?}");
    assert_eq!(placed(&output.stdout)?, ["near node1 enforced"]);
    assert!(output.stderr.contains("node2 did not answer"), "{output:?}");
    assert!(culvert(space, "explain far example.com:443")?.failure()?.contains("on node2"));
    Ok(())
}
