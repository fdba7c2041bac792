//! Finding the one node to ask.

use culvert_tests::cluster::simulated::{agent_pod, pod};
use serde_json::json;

use super::*;

/// An agent whose suggestion is the command that asked for it.
fn echoing(exec: &mut Exec) -> io::Result<()> {
    match &*exec.args[0] {
        "suggest" => exec.answer(format!("{} {}", exec.node, exec.args.join(" "))),
        _ if exec.node == "n0002" => exec.answer(statuses(["other/web-n0000"]).to_string()),
        _ => two_sandboxes(exec),
    }
}

#[test]
fn only_a_pods_own_node_is_asked() -> Result<()> {
    let cluster = Simulated::start(3, echoing)?;
    cluster.objects().put(pod("other", "db", "n0001", json!({})));
    for name in ["other/db", "-n other db", "-A other/db"] {
        let printed = culvert(&cluster, &format!("suggest --enforce {name}"))?.success()?;
        assert_eq!(printed, "n0001 suggest --enforce -- other/db\n");
    }
    assert_eq!(cluster.objects().execs, ["n0001"; 3]);
    Ok(())
}

#[test]
fn a_sandbox_id_is_searched_for_on_every_node() -> Result<()> {
    let cluster = Simulated::start(3, echoing)?;
    let printed = culvert(&cluster, "suggest id-web-n0000")?.success()?;
    assert_eq!(printed, "n0000 suggest -- agents/web-n0000\n");
    cluster.objects().put(pod("tenant", "id-web-n0000", "n0001", json!({})));
    let ambiguous = culvert(&cluster, "suggest -A id-web-n0000")?.failure()?;
    assert_has(&ambiguous, "agents/web-n0000 on n0000 or other/web-n0000 on n0002");
    assert_has(&culvert(&cluster, "suggest db-n0000")?.failure()?, "in the namespace agents");

    cluster.objects().delete(&agent_pod("culvert-n0000", "n0000"));
    let unknown = culvert(&cluster, "suggest id-web-n0000")?.failure()?;
    assert_has(&unknown, "the search is partial, since n0000 did not answer");
    Ok(())
}

#[test]
fn during_a_rolling_update_either_of_a_nodes_agents_answers_once() -> Result<()> {
    let cluster = Simulated::start(1, |exec| match &*exec.pod {
        "a-new" => exec.exit(137),
        _ => two_sandboxes(exec),
    })?;
    cluster.objects().put(agent_pod("a-new", "n0000"));
    assert_eq!(culvert(&cluster, "status")?.success()?.matches("web-n0000").count(), 1);
    assert_eq!(cluster.objects().execs.len(), 2);
    Ok(())
}

#[test]
fn the_grant_that_explain_offers_is_for_the_same_cluster() -> Result<()> {
    let cluster = Simulated::start(1, |exec| {
        let answer = json!({
            "sandbox": {"name": "db", "namespace": "other", "sandbox_id": "db"},
            "port": 53, "protocol": "udp", "verdict": "deny", "audit": false, "policies": [],
            "reason": exec.args.join(" "), "notes": ["run `culvert grant other/db`"],
        });
        exec.answer(answer.to_string())
    })?;
    cluster.objects().put(pod("other", "db", "n0000", json!({})));
    let printed = culvert(&cluster, "explain db [2001:db8::1]:53 --udp --uid 7 --context other")?;
    let printed = printed.success()?;
    assert_has(&printed, "explain --json --udp --uid=7 other/db [2001:db8::1]:53");
    assert_has(&printed, "`culvert grant --cluster --context=other other/db`");
    Ok(())
}
