//! Asking every node.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use culvert_tests::cluster::simulated::{agent_pod, node_name, pod};
use serde_json::json;

use super::*;

fn names(cluster: &Simulated, flags: &str) -> Result<String> {
    let printed = culvert(cluster, &format!("status --json {flags}"))?.success()?;
    Ok(each(&serde_json::from_str::<Value>(&printed)?["sandboxes"], "name").join(" "))
}

#[test]
fn a_thousand_agents_are_each_asked_once_and_a_hundred_at_a_time() -> Result<()> {
    let (running, most) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
    let peak = Arc::clone(&most);
    let cluster = Simulated::start(1000, move |exec| {
        peak.fetch_max(running.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_millis(200));
        running.fetch_sub(1, SeqCst);
        two_sandboxes(exec)
    })?;
    let all: Value = serde_json::from_str(&culvert(&cluster, "status --json")?.success()?)?;
    let nodes: Vec<_> = (0..1000).map(node_name).collect();
    assert_eq!(each(&all["sandboxes"], "node"), nodes);
    assert_eq!((&all["partial"], &all["answered"]), (&json!(false), &json!(1000)));
    assert_eq!(all["policies"], json!([{"name": "sandboxes", "sandboxes": 2000}]));
    assert_eq!(cluster.objects().execs.len(), 1000);
    assert!((2..=100).contains(&most.load(SeqCst)), "{most:?} at once");
    Ok(())
}

#[test]
fn a_policy_is_not_called_unused_for_want_of_an_old_agents_count() -> Result<()> {
    let cluster = Simulated::start(2, |exec| match &*exec.node {
        "n0000" => exec.answer(statuses([""; 0]).to_string()),
        _ => exec.answer(json!({"sandboxes": statuses(["agents/web"])["sandboxes"]}).to_string()),
    })?;
    assert!(!culvert(&cluster, "status")?.success()?.contains("select nothing"));
    let narrowed = culvert(&cluster, "status --node-selector host=n0000")?.success()?;
    assert_has(&narrowed, "select nothing on the nodes that answered: sandboxes");
    Ok(())
}

#[test]
fn the_scope_is_chosen_as_in_kubectl() -> Result<()> {
    let cluster = Simulated::start(2, two_sandboxes)?;
    cluster.objects().put(pod("agents", "web-n0001", "n0001", json!({"app": "web"})));
    for (flags, expected) in [
        ("", "web-n0000 web-n0001"),
        ("-n other", "db-n0000 db-n0001"),
        ("--context other", "db-n0000 db-n0001"),
        ("-A -n other", "web-n0000 web-n0001 db-n0000 db-n0001"),
        ("-A -l app=web", "web-n0001"),
        ("-n other -l app=web", ""),
        ("--node-selector host=n0000", "web-n0000"),
    ] {
        assert_eq!(names(&cluster, flags)?, expected, "{flags}");
    }
    assert_has(&culvert(&cluster, "status --context absent")?.failure()?, "absent");
    assert_has(&culvert(&cluster, "status -n ../x")?.failure()?, "not the name of a namespace");
    let local = run(&mut cluster.command(Path::new(CULVERT), "status -l app=web"))?;
    assert_has(&local.failure()?, "--selector needs --cluster");
    Ok(())
}

#[test]
fn every_node_that_fails_is_named_with_its_cause_and_the_result_is_partial() -> Result<()> {
    let cluster = Simulated::start(8, |exec| match &*exec.node {
        "n0001" => exec.hang(),
        "n0002" => exec.stderr("error: no agent answers\n").and_then(|()| exec.exit(1)),
        "n0003" => exec.answer("<html>"),
        "n0004" => (0..1024).try_for_each(|_| exec.stdout([b' '; 1 << 20])),
        "n0005" => exec.stdout(statuses(["agents/cut"]).to_string()),
        _ => two_sandboxes(exec),
    })?;
    let mut crashing = agent_pod("culvert-n0006", "n0006");
    crashing["status"]["containerStatuses"][0]["state"] = json!({"waiting": {"reason": "BackOff"}});
    cluster.objects().put(crashing);
    cluster.objects().delete(&agent_pod("culvert-n0007", "n0007"));

    let output = culvert(&cluster, "status --json --node-timeout=15")?;
    let all: Value = serde_json::from_str(&output.stdout)?;
    assert_eq!((output.status.code(), &all["partial"]), (PARTIAL, &json!(true)));
    assert_eq!(each(&all["sandboxes"], "name"), ["web-n0000"]);
    assert_eq!(each(&all["unanswered"], "node"), Vec::from_iter((1..8).map(node_name)));
    let causes =
        ["15s", "no agent answers", "unreadable", "is over", "ended", "BackOff", "no agent's pod"];
    each(&all["unanswered"], "reason")
        .iter()
        .zip(causes)
        .for_each(|(is, cause)| assert_has(is, cause));

    let output = culvert(&cluster, "status --node-selector host!=n0001")?;
    assert_eq!(output.status.code(), PARTIAL);
    assert_has(&output.stdout, "agents/web-n0000  n0000  enforced");
    assert_has(&output.stderr, "n0002 did not answer: no agent answers");
    assert_has(&output.stderr, "the result is partial: 1 of 7 nodes answered");
    Ok(())
}

#[test]
fn a_user_needs_no_right_outside_the_agents_namespace_and_is_told_of_a_missing_one() -> Result<()> {
    let cluster = Simulated::start(2, two_sandboxes)?;
    cluster.objects().forbidden = vec!["/nodes", "/clusterrolebindings", "/namespaces/agents/"];
    assert_eq!(names(&cluster, "")?, "web-n0000 web-n0001");
    assert_eq!(names(&cluster, "web-n0001")?, "web-n0001");

    cluster.objects().forbidden.push("/exec");
    let output = culvert(&cluster, "status")?;
    assert_eq!(output.status.code(), Some(1));
    assert_has(
        &output.stderr,
        "none of the 2 nodes answered: you need `get` and `create` on pods/exec",
    );
    Ok(())
}

#[test]
fn agents_are_taken_only_from_the_namespace_that_the_role_binding_names() -> Result<()> {
    let cluster = Simulated::start(1, |exec| exec.answer(statuses([&exec.pod]).to_string()))?;
    for (namespace, name) in [("tenant", "impostor"), ("egress", "real")] {
        let mut agent = agent_pod(name, "n0000");
        agent["metadata"]["namespace"] = namespace.into();
        cluster.objects().put(agent);
    }
    assert_eq!(names(&cluster, "-A")?, "culvert-n0000");
    let metadata = json!({"name": "culvert", "labels": {"app.kubernetes.io/name": "culvert"}});
    let subjects = json!([{"kind": "ServiceAccount", "name": "culvert", "namespace": "egress"}]);
    cluster.objects().bindings.push(json!({"metadata": metadata, "subjects": subjects}));
    assert_eq!(names(&cluster, "-A")?, "real");
    assert_has(&culvert(&cluster, "status --agent-namespace x")?.failure()?, "x has no agent");
    Ok(())
}

#[test]
fn the_binary_is_a_kubectl_plugin_that_offers_nothing_local() -> Result<()> {
    let (cluster, dir) = (Simulated::start(1, two_sandboxes)?, tempfile::tempdir()?);
    let plugin = dir.path().join("kubectl-culvert");
    std::os::unix::fs::symlink(CULVERT, &plugin)?;
    let mut status = cluster.command(&plugin, "status --node-timeout=80 --kubeconfig");
    status.arg(cluster.kubeconfig()).env_remove("KUBECONFIG");
    assert_has(&run(&mut status)?.success()?, "agents/web-n0000");
    assert_has(&run(&mut cluster.command(&plugin, "in-charge"))?.failure()?, "unrecognized");
    Ok(())
}

#[test]
fn what_an_agent_says_stays_text() -> Result<()> {
    const HOSTILE: &str = "\x1b[2J\u{9b}\u{202e}\r";
    let cluster = Simulated::start(2, |exec| {
        let mut answer = statuses([format!("agents/{HOSTILE}")]);
        answer["problem"] = HOSTILE.into();
        answer["policies"] = json!([{"name": HOSTILE, "sandboxes": 0}]);
        answer["sandboxes"][0]["counters"] =
            json!({"connections_a_deny": u64::MAX, "connections_b_deny": 1});
        match (&*exec.args[0], &*exec.node) {
            ("suggest", _) => exec.stderr(format!("note: {HOSTILE}x\n")).and(exec.answer(HOSTILE)),
            (_, "n0000") => exec.answer(answer.to_string()),
            _ => exec.stderr(format!("error: {HOSTILE}")).and_then(|()| exec.exit(1)),
        }
    })?;
    cluster.objects().put(pod("agents", "web", "n0000", json!({})));
    for args in ["status", "status --json", "status web", "suggest web"] {
        let output = run(command(&cluster, args).env("TERM", "xterm"))?;
        assert_has(&output.stdout, "[2J");
        assert_is_plain_text(&output);
    }
    Ok(())
}
