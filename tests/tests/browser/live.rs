//! The page with a real agent and real sandboxes.

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::outside::dns::{self, TYPE};
use culvert_tests::{Probe, network::RESOLVER};

use crate::chromium::Chromium;
use crate::support::{ALLOW_ECHO, assert_denied, assert_reset, enforced, rules};
use crate::ui::Ui;

#[test]
fn the_map_follows_traffic_and_the_rule_that_it_offers_works() -> Result<()> {
    let (lab, sandbox, mut agent) = enforced(&[ALLOW_ECHO])?;
    let ui = Ui::start(&lab)?;
    let (page, mut probe) = (Chromium::start(&lab, &ui)?, sandbox.probe()?);
    page.open(&ui.url)?;
    page.wait_for("main", &["/box", "enforced", "dialled nothing"])?;
    assert!(!page.eval("location.href")?.to_string().contains(&ui.token));

    for count in 1..=3 {
        probe.dial("origin.test", ECHO)?.echo()?;
        page.wait_for(".destination", &["origin.test:7", &format!("{count} proxied")])?;
    }
    probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    page.wait_for(".destination", &["203.0.113.10:7", "1 allowed", "rule lab/echo"])?;
    assert_reset(probe.dial("forbidden.test", ECHO).and_then(Probe::echo));
    page.click(".destination", "forbidden.test:7")?;
    page.wait_for("#explanation", &["1 refused", "403", r#"hosts: ["forbidden.test"]"#])?;

    let query = dns::query(7, ["<img src=x onerror=alert(1)>", "test"], TYPE::MX);
    probe.udp(RESOLVER.v4(53))?.send(query)?.receive()?;
    page.wait_for(".destination", &["onerror", "dns"])?;
    assert!(page.texts("main img")?.is_empty());

    assert_denied(probe.udp(OTHER.v4(ECHO)).and_then(Probe::echo));
    page.click(".destination", "203.0.113.20:7")?;
    page.wait_for("#explanation", &["no rule allows it", "cidrs"])?;
    page.screenshot("live")?;
    page.click(".snippet:first-of-type button", "Copy")?;
    page.wait_for(".snippet button", &["Copied"])?;
    agent.apply(rules(&[page.clipboard()?.as_str().context("nothing was copied")?]))?;
    probe.udp(OTHER.v4(ECHO))?.echo()?;
    page.wait_for(".destination", &["203.0.113.20:7", "1 allowed"])?;
    page.expect_no_errors()?;

    agent.stop()?.success()?;
    page.wait_for("body", &["not being updated: no agent answers", "last seen enforced"])?;
    agent.restart()?;
    page.wait_for(".summary .enforced", &[])?;
    page.reload()?;
    page.wait_for(".destination", &["origin.test:7", "3 proxied"]).map(drop)
}

#[test]
fn the_page_shows_nothing_without_the_token_and_says_so() -> Result<()> {
    let (lab, _sandbox, _agent) = enforced(&[])?;
    let ui = Ui::start(&lab)?;
    let page = Chromium::start(&lab, &ui)?;
    page.open(&format!("http://{}/", ui.address))?;
    page.wait_for("#problems", &["the token is missing"])?;
    assert!(!page.texts("body")?.concat().contains("/box"));
    page.open(&ui.url)?;
    page.wait_for("[role=option]", &["/box"]).map(drop)
}
