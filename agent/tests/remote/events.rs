//! Merging the nodes' events, and following them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use culvert_tests::cluster::simulated::{agent_pod, pod};
use culvert_tests::{Process, wait_until};
use serde_json::json;

use super::*;

/// What the nodes' agents remember. They print it as the first release does, without events' ids.
#[derive(Clone, Default)]
struct Nodes(Arc<Mutex<Histories>>);

#[derive(Default)]
struct Histories {
    events: BTreeMap<String, Vec<String>>,
    stopped_pods: BTreeSet<String>,
    clock: u64,
}

impl Nodes {
    /// Records a refusal, which its port identifies.
    fn refuse(&self, node: &str, sandbox: &str, port: u16) {
        let mut all = self.0.lock().unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64;
        all.clock = now.max(all.clock + 1);
        let event = json!({
            "time": all.clock, "activity_name": "Refuse", "status_detail": "\x1b[2J",
            "metadata": {"uid": sandbox}, "device": {"hostname": node},
            "connection_info": {"protocol_num": 6}, "src_endpoint": {},
            "dst_endpoint": {"domain": "example.com", "port": port},
            "unmapped": {"sandbox": sandbox, "namespace": "agents", "verdict": "deny", "audit": false},
        });
        all.events.entry(node.into()).or_default().push(format!("{event}\n"));
    }

    fn stop(&self, pod: &str) {
        self.0.lock().unwrap().stopped_pods.insert(pod.into());
    }

    fn serve(&self, exec: &Exec) -> io::Result<()> {
        if exec.has("--until-input-ends") {
            return exec.stderr("error: unexpected argument\n").and_then(|()| exec.exit(2));
        }
        let last = exec.args.iter().find_map(|arg| arg.strip_prefix("--last=")?.parse().ok());
        let mut sent = None;
        loop {
            let all = self.0.lock().unwrap();
            if all.stopped_pods.contains(&exec.pod) {
                return exec.stderr("error: the agent has stopped\n").and_then(|()| exec.exit(1));
            }
            let own = all.events.get(&exec.node).map_or(&[][..], Vec::as_slice);
            let from = sent.replace(own.len()).unwrap_or(own.len().saturating_sub(last.unwrap()));
            exec.stdout(own[from..].concat())?;
            drop(all);
            if !exec.has("--follow") {
                return exec.exit(0);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn cluster(&self, nodes: usize) -> Result<Simulated> {
        let own = self.clone();
        Simulated::start(nodes, move |exec| own.serve(exec))
    }
}

fn ports(printed: &str) -> Vec<u64> {
    let events = printed.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    events.filter_map(|event| event["dst_endpoint"]["port"].as_u64()).collect()
}

fn wait_for_port(follower: &mut Process, port: u64) -> Result<()> {
    wait_until(&format!("the event for port {port}"), || {
        follower.ensure_running()?;
        Ok(ports(&follower.stdout()?).contains(&port))
    })
}

#[test]
fn the_last_events_of_all_nodes_are_merged_by_time() -> Result<()> {
    let nodes = Nodes::default();
    (1..=60).for_each(|port| nodes.refuse(["n0000", "n0001"][port as usize % 2], "web", port));
    let cluster = nodes.cluster(3)?;
    let printed = culvert(&cluster, "events --json --last 3")?.success()?;
    assert_eq!(ports(&printed), [58, 59, 60]);
    assert_has(&printed, r#""hostname":"n0001""#);

    nodes.stop("culvert-n0000");
    let output = culvert(&cluster, "events --last 1")?;
    assert_eq!(output.status.code(), PARTIAL);
    assert_has(&output.stdout, r"agents/web  tcp example.com:59  \u{1b}[2J  on n0001");
    assert_has(&output.stderr, "n0000 did not answer, so the events are partial");
    assert_is_plain_text(&output);
    Ok(())
}

#[test]
fn following_goes_on_through_a_rollout_and_onto_a_new_node() -> Result<()> {
    let nodes = Nodes::default();
    (1..=40).for_each(|port| nodes.refuse("n0000", "web", port));
    let cluster = nodes.cluster(1)?;
    let mut follower = Process::spawn(&mut command(&cluster, "events --json --follow --last 1"))?;
    wait_for_port(&mut follower, 40)?;
    wait_until("the watch", || Ok(cluster.objects().watches() == 1))?;
    nodes.refuse("n0000", "web", 41);
    wait_for_port(&mut follower, 41)?;

    nodes.stop("culvert-n0000");
    cluster.objects().delete(&agent_pod("culvert-n0000", "n0000"));
    nodes.refuse("n0000", "web", 42);
    cluster.objects().put(agent_pod("successor", "n0000"));
    wait_for_port(&mut follower, 42)?;

    nodes.refuse("joined", "web", 43);
    cluster.objects().put(agent_pod("newcomer", "joined"));
    wait_for_port(&mut follower, 43)?;
    assert_eq!(ports(&follower.stdout()?), [40, 41, 42, 43]);
    assert_eq!(follower.stderr()?, "");
    ["successor", "newcomer"].into_iter().for_each(|pod| nodes.stop(pod));
    Ok(())
}

#[test]
fn a_node_that_falls_silent_is_named_and_so_is_its_return() -> Result<()> {
    let nodes = Nodes::default();
    nodes.refuse("n0000", "web", 1);
    let cluster = nodes.cluster(1)?;
    let follow = "events --json --follow --node-timeout=5";
    let mut follower = Process::spawn(&mut command(&cluster, follow))?;
    wait_for_port(&mut follower, 1)?;
    wait_until("the watch", || Ok(cluster.objects().watches() == 1))?;
    nodes.stop("culvert-n0000");
    wait_until("a warning", || Ok(follower.stderr()?.contains("n0000 did not answer")))?;
    cluster.objects().put(agent_pod("a-successor", "n0000"));
    wait_until("a note", || Ok(follower.stderr()?.contains("n0000 answers again")))?;
    assert_eq!(ports(&follower.stdout()?), [1]);
    nodes.stop("a-successor");
    Ok(())
}

#[test]
fn a_selector_follows_the_pods_that_gain_its_labels_and_asks_no_other_node() -> Result<()> {
    let (nodes, labels) = (Nodes::default(), json!({"app": "web"}));
    nodes.refuse("n0000", "web", 1);
    nodes.refuse("n0000", "db", 2);
    let cluster = nodes.cluster(3)?;
    cluster.objects().put(pod("agents", "web", "n0000", labels.clone()));
    let follow = "events --json --follow --last 1 -l app=web";
    let mut follower = Process::spawn(&mut command(&cluster, follow))?;
    wait_until("both watches", || Ok(cluster.objects().watches() == 2))?;

    cluster.objects().put(pod("agents", "late", "n0001", labels));
    nodes.refuse("n0001", "db", 3);
    nodes.refuse("n0001", "late", 4);
    wait_for_port(&mut follower, 4)?;
    assert_eq!(ports(&follower.stdout()?), [1, 4]);
    assert!(!cluster.objects().execs.contains(&"n0002".into()));
    ["culvert-n0000", "culvert-n0001"].into_iter().for_each(|pod| nodes.stop(pod));
    Ok(())
}
