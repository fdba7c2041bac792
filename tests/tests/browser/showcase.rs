//! Several real sandboxes with budgets, a time limit and an audit. Its picture is `docs/ui.png`.

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::dns::Published;
use culvert_tests::outside::{ECHO, HTTP};
use culvert_tests::{Lab, Probe, Proxy, policy, run};

use crate::chromium::Chromium;
use crate::support::{assert_denied, assert_failed};
use crate::ui::Ui;

fn policies() -> Result<String> {
    let soon = run(std::process::Command::new("date").args(["-Iseconds", "-d", "45 minutes"]))?;
    let until = soon.success()?;
    let rules = format!(
        r#"maxSent: 64Mi
deny: [{{name: mail, ports: [25]}}]
allow:
  - {{name: uploads, hosts: [files.example.com], maxSent: 128Ki}}
  - {{name: mirror, hosts: [mirror.example.com], until: "{}"}}"#,
        until.trim()
    );
    let audit = policy::named("trial", "/trial-*", &["mode: audit"]);
    Ok(policy::named("agents", "/agent-*", &[policy::PROXY, &rules]) + "---\n" + &audit)
}

#[test]
fn budgets_time_limits_and_audits_are_shown_and_a_copied_grant_works() -> Result<()> {
    let lab = Lab::new()?;
    for name in ["api", "files", "mirror", "paste"] {
        let origin = Published::Addresses(vec![ORIGIN.v4.into()], 60);
        lab.outside().publish(&format!("{name}.example.com"), origin);
    }
    lab.share("tinyproxy.filter", "^paste\\.example\\.com$\n")?;
    let start = |name| lab.container(name).proxy(Proxy::Tinyproxy).start();
    let sandboxes = [start("agent-researcher")?, start("agent-coder")?, start("agent-reviewer")?];
    let audited = lab.container("trial-scraper").start()?;
    let folder = lab.dir().join("showcase");
    std::fs::create_dir(&folder)?;
    std::fs::write(folder.join("policies.yaml"), policies()?)?;
    let agent = lab.agent("").policy_path(folder).start()?;
    sandboxes.iter().try_for_each(|sandbox| agent.wait_for_proxy(sandbox).map(drop))?;
    agent.wait_for_state(&audited, "auditing")?;

    let mut probe = sandboxes[0].probe()?;
    for (name, times) in [("api", 48), ("mirror", 6), ("files", 12)] {
        for _ in 0..times {
            probe.dial(&format!("{name}.example.com"), HTTP)?;
            probe
                .send(format!("GET / HTTP/1.1\r\nPadding: {}\r\n\r\n", "x".repeat(6000)))?
                .receive()?;
        }
    }
    for _ in 0..3 {
        assert_failed(probe.dial("paste.example.com", HTTP).and_then(Probe::echo));
        assert_denied(probe.tcp(OTHER.v4(25)));
    }
    audited.probe()?.udp(OTHER.v4(ECHO))?.echo()?;

    let ui = Ui::start(&lab)?;
    let page = Chromium::start(&lab, &ui)?;
    page.open(&ui.url)?;
    page.click("[role=option]", "trial-scraper")?;
    page.wait_for("main", &["auditing", "Would be denied", "Would stop", "1 would deny"])?;
    page.click("[role=option]", "agent-researcher")?;
    page.wait_for(".limits li", &["Whole sandbox", "of 64 MiB"])?;
    page.wait_for(".limits li", &["agents/uploads", "KiB of 128 KiB"])?;
    page.wait_for(".limits li", &["agents/mirror", "ends in 4"])?;
    page.wait_for(".destination", &["files.example.com:80", "12 allowed", "of budget left"])?;
    page.click(".destination", "paste.example.com:80")?;
    page.wait_for(".snippet", &["culvert grant /agent-researcher paste.example.com:80"])?;
    page.screenshot("ui")?;

    page.click(".snippet:last-of-type button", "Copy")?;
    page.wait_for(".snippet button", &["Copied"])?;
    let copied = page.clipboard()?;
    let grant = copied.as_str().and_then(|line| line.strip_prefix("culvert "));
    crate::support::command(&lab, grant.context("no command was copied")?)?.success()?;
    page.wait_for(".limits li", &["ends in 1"])?;
    probe.dial("paste.example.com", HTTP)?.send("GET / HTTP/1.1\r\n\r\n")?.receive()?;
    page.wait_for(".destination", &["paste.example.com:80", "1 allowed"])?;
    page.expect_no_errors()
}
