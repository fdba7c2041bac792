//! The page with `--cluster`, and simulated agents behind a stand-in for the API server.

use std::io;

use anyhow::Result;
use culvert_tests::Lab;
use culvert_tests::cluster::simulated::{Exec, Simulated, statuses};
use serde_json::json;

use crate::chromium::Chromium;
use crate::simulated::{event, refusal};
use crate::ui::{Ui, loopback_only};

/// Each agent has a sandbox `agents/web`, which was refused a host with its node's name. The third
/// agent's connection is cut.
fn agent(exec: &mut Exec) -> io::Result<()> {
    let host = format!("{}.example.com", exec.node);
    let answer = match &*exec.args[0] {
        _ if exec.node == "n0002" => return Ok(()),
        "status" => statuses(["agents/web"]),
        "explain" => refusal("web", &format!("culvert grant agents/web {host}:443 --for 15m")),
        _ => {
            let latest = &event("web", &host)["Event"];
            json!({"totals": [{"latest": latest, "count": 3, "sent": 0, "received": 0}], "forgotten": 0})
        }
    };
    exec.answer(answer.to_string())
}

#[test]
fn each_sandbox_is_asked_on_its_own_node_and_a_silent_node_is_named() -> Result<()> {
    let (lab, network) = (Lab::new()?, loopback_only()?);
    let cluster = network.enter(|| Simulated::start(3, agent))?;
    let file = cluster.kubeconfig();
    let flags = ["--cluster".as_ref(), "--kubeconfig".as_ref(), file.as_os_str()];
    let ui = Ui::serve(&lab, network, &flags)?;
    let page = Chromium::start(&lab, &ui)?;
    page.open(&ui.url)?;

    page.wait_for("#scope", &["Cluster, 2 nodes"])?;
    page.wait_for("#problems", &["n0002 does not answer, so the list is partial"])?;
    page.wait_for("main", &["Node n0000", "n0000.example.com:443"])?;
    page.click("[role=option]", "enforced on n0001")?;
    page.click(".destination", "n0001.example.com:443")?;
    page.click(".snippet button", "Copy")?;
    page.wait_for(".snippet button", &["Copied"])?;
    let command = format!("culvert grant --cluster --kubeconfig={}", file.display());
    assert_eq!(page.clipboard()?, format!("{command} agents/web n0001.example.com:443 --for 15m"));
    page.screenshot("cluster")?;
    page.expect_no_errors()
}
