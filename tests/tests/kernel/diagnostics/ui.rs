//! The server of `culvert ui`. The `browser` tier tests its page.

#[path = "../../browser/ui.rs"]
#[expect(dead_code, reason = "the browser tests use the rest")]
mod running;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, Probe};
use serde_json::json;

use crate::support::{ALLOW_ECHO, assert_denied, command, enforced};
use running::Ui;

#[test]
fn only_a_read_with_the_token_and_a_loopback_host_gets_data() -> Result<()> {
    let (lab, _sandbox, _agent) = enforced(&[])?;
    let (ui, other) = (Ui::start(&lab)?, Ui::start(&lab)?);
    let bearer = |token: &str| format!("Authorization: Bearer {token}");
    let (token, local) = (bearer(&ui.token), "Host: localhost:1234");
    let code = |line: &str, headers: &[&str]| -> Result<u16> {
        let response = ui.send(line, headers)?;
        assert_eq!(response.body.contains("/box"), response.code == 200, "{response:?}");
        assert!(response.head.contains("default-src 'none'") && response.head.contains("nosniff"));
        assert!(!response.head.contains("access-control") && !response.head.contains("cookie"));
        Ok(response.code)
    };
    let list = "GET /api/sandboxes";
    for host in [local, "Host: LOCALHOST", "Host: 127.0.0.1:80", "Host: [::1]:8080"] {
        assert_eq!(code(list, &[host, &token])?, 200, "{host}");
    }
    for host in [
        "example.com",
        "localhost.example.com",
        "127.0.0.1.example.com",
        "a@localhost",
        "0.0.0.0",
        "",
    ] {
        assert_eq!(code(list, &[&format!("Host: {host}"), &token])?, 403, "{host}");
        assert_eq!(code("GET /", &[&format!("Host: {host}")])?, 403, "{host}");
    }
    assert_eq!(code(list, &[&token])?, 403);
    assert_eq!(code(list, &[local, "Host: example.com", &token])?, 403);

    for wrong in ["", &other.token, &ui.token[1..], &ui.token[..9], &format!("{}x", ui.token)] {
        assert_eq!(code(list, &[local, &bearer(wrong)])?, 403, "{wrong}");
    }
    assert_eq!(code(&format!("{list}?token={}", ui.token), &[local])?, 403);
    for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS"] {
        assert_eq!(code(&format!("{method} /api/sandboxes"), &[local, &token])?, 405);
    }
    assert_eq!(code("GET /../../etc/passwd", &[local, &token])?, 404);
    Ok(())
}

#[test]
fn every_file_that_the_page_names_is_served_and_none_holds_the_token() -> Result<()> {
    let lab = Lab::new()?;
    let ui = Ui::start(&lab)?;
    let mut files = vec![String::new()];
    let mut read = 0;
    while let Some(file) = files.get(read) {
        let response = ui.send(&format!("GET /{file}"), &["Host: localhost"])?;
        assert!(response.code == 200 && !response.body.contains(&ui.token), "{file}");
        for quoted in response.body.split('"').map(|text| text.trim_start_matches("./")) {
            let is_file = [".js", ".css", ".svg"].iter().any(|kind| quoted.ends_with(kind));
            if is_file && !files.iter().any(|known| known == quoted) {
                files.push(quoted.into());
            }
        }
        read += 1;
    }
    assert!(files.contains(&"map.js".into()), "{files:?}");
    assert!(ui.get("/api/sandboxes")?.body.contains("no agent answers"));
    Ok(())
}

#[test]
fn it_listens_only_on_loopback() -> Result<()> {
    let lab = Lab::new()?;
    assert!(command(&lab, "ui --listen 0.0.0.0:8080")?.failure()?.contains("only on loopback"));
    Ok(())
}

#[test]
fn totals_count_every_connection_and_a_refusal_is_explained() -> Result<()> {
    let (lab, sandbox, agent) = enforced(&[ALLOW_ECHO])?;
    let (ui, mut probe) = (Ui::start(&lab)?, sandbox.probe()?);
    // These are more than the agent keeps as events.
    for _ in 0..40 {
        probe.tcp(ORIGIN.v4(ECHO))?.echo()?;
    }
    assert_denied(probe.udp(OTHER.v4(123)).and_then(Probe::echo));
    agent.wait_for_event(&json!({"dst_endpoint": {"port": 123}}))?;

    let listed = &ui.get("/api/sandboxes")?.json()?["sandboxes"][0];
    assert_eq!((&listed["state"], &listed["allowed"]), (&json!("enforced"), &json!(40)));
    let detail = ui.get("/api/sandbox?name=%2Fbox")?.json()?;
    let destinations = detail["destinations"].as_array().context("no destinations")?.iter();
    let totals: Vec<_> =
        destinations.map(|to| json!([to["label"], to["outcome"], to["count"]])).collect();
    assert_eq!(
        totals,
        [json!(["203.0.113.10:7", "allowed", 40]), json!(["203.0.113.20:123", "denied", 1])]
    );

    let explain = |query: &str| ui.get(&format!("/api/explain?protocol=udp&{query}"));
    let remedy = &explain("name=box&destination=203.0.113.20:123")?.json()?["remedy"];
    assert!(remedy.to_string().contains("ports: [123], protocols: [udp]"), "{remedy}");
    for (query, code, cause) in [
        ("name=box", 400, "`destination` is missing"),
        ("name=box&destination=example.com", 400, "the port is missing"),
        ("name=box&destination=example.com:1&uid=-1", 400, "`uid`"),
        ("name=%FF%00&destination=example.com:1", 502, "no sandbox is called"),
    ] {
        let response = explain(query)?;
        assert!(response.code == code && response.body.contains(cause), "{response:?}");
    }
    Ok(())
}
