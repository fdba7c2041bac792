//! The page with a simulated agent, which has 1,000 sandboxes and escapes nothing.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::UNIX_EPOCH;
use std::{fs, thread};

use anyhow::Result;
use culvert_tests::Lab;
use serde_json::{Value, json};

use crate::chromium::{Chromium, END, ENTER, ESCAPE, TAB, UP};
use crate::ui::Ui;

const SANDBOXES: usize = 1000;
const HOSTILE: &str = "<img src=x onerror=document.title='run'>\"'`rm -r ~`&a=#\u{202e}\u{1b}[2J";

fn subject(name: &str) -> Value {
    json!({"namespace": "agents", "name": name, "sandbox_id": name})
}

fn status(index: usize) -> Value {
    let state = [(250, "degraded"), (40, "auditing")].into_iter().find(|(nth, _)| index % nth == 7);
    let name = if index == 500 {
        format!("evil{HOSTILE}{}", "x".repeat(500))
    } else {
        format!("worker-{index:03}")
    };
    let mut status = subject(&name);
    status["state"] = state.map_or("enforced", |(_, state)| state).into();
    status["policies"] = json!(["base"]);
    status["warnings"] = if index == 500 { json!([HOSTILE]) } else { json!([]) };
    status["counters"] =
        json!({"connections_tcp_deny": if index == 613 { 9000 } else { index % 3 }});
    status
}

pub fn event(sandbox: &str, host: &str) -> Value {
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() * 1000;
    json!({"Event": {
        "time": now, "subject": subject(sandbox), "activity": "Refuse", "verdict": "deny",
        "audit": false, "protocol": 6, "question": false, "domain": host, "port": 443,
        "actor": {"pid": 7, "name": host, "host_uid": 0}, "reason": host,
    }})
}

pub fn refusal(sandbox: &str, command: &str) -> Value {
    json!({
        "sandbox": subject(sandbox), "port": 443, "protocol": "tcp", "verdict": "deny", "audit": false,
        "reason": "no rule allows it", "policies": [], "notes": [], "remedy": format!("run `{command}`"),
    })
}

/// Answers as the released agent does, which keeps no totals.
fn answer(mut stream: UnixStream) -> Result<()> {
    let mut line = String::new();
    BufReader::new(&stream).read_line(&mut line)?;
    let request: Value = serde_json::from_str(&line)?;
    let name = request["sandbox"].as_str().or(request["filter"]["sandbox"].as_str());
    let name = name.map(|name| name.trim_start_matches("agents/"));
    let answers = match (request["ask"].as_str(), name) {
        (Some("status"), _) => {
            let all = (0..SANDBOXES).map(status);
            let found: Vec<_> =
                all.filter(|one| name.is_none_or(|name| one["name"] == name)).collect();
            vec![json!({"Ok": {"sandboxes": found}})]
        }
        (Some("events"), Some(name)) => {
            let second = if name.starts_with("evil") { HOSTILE } else { "api.example.com" };
            ["api.example.com", second].map(|host| json!({"Ok": event(name, host)})).into()
        }
        (Some("explain"), Some(name)) => {
            vec![json!({"Ok": refusal(name, &format!("kubectl culvert grant {name}"))})]
        }
        _ => vec![json!({"Err": "the agent is another release"})],
    };
    Ok(answers.iter().try_for_each(|answer| writeln!(stream, "{answer}"))?)
}

fn open() -> Result<(Chromium, Ui, Lab)> {
    let lab = Lab::new()?;
    fs::create_dir_all(lab.state_dir())?;
    let listener = UnixListener::bind(lab.state_dir().join("agent.sock"))?;
    thread::spawn(move || listener.incoming().flatten().for_each(|stream| drop(answer(stream))));
    let ui = Ui::start(&lab)?;
    let page = Chromium::start(&lab, &ui)?;
    page.open(&ui.url)?;
    page.wait_for("#shown", &["1,000 sandboxes"])?;
    Ok((page, ui, lab))
}

#[test]
fn any_of_a_thousand_sandboxes_is_found_while_few_rows_exist() -> Result<()> {
    let (page, _ui, _lab) = open()?;
    page.eval("document.querySelector('#list').scrollTo(0, 1e6)")?;
    page.click("[role=option]", "worker-999")?;
    page.wait_for("h2", &["agents/worker-999"])?;
    assert!(page.texts("[role=option]")?.len() < 40);
    page.prefer_dark()?;
    page.screenshot("thousand")?;

    page.click("#states button", "4 degraded")?;
    page.wait_for("#shown", &["4 of 1,000"])?;
    assert!(page.texts("[role=option]")?.iter().all(|row| row.contains("degraded")));
    page.click("#states button", "4 degraded")?;
    page.click("#order option", "Most denied")?;
    page.wait_for("[aria-posinset='1']", &["worker-613", "9,000 denied"])?;
    page.expect_no_errors()
}

#[test]
fn the_keyboard_alone_reaches_an_explanation() -> Result<()> {
    let (page, _ui, _lab) = open()?;
    page.press(&format!("/WORKER-74{ENTER}"))?;
    page.wait_for("#shown", &["10 of 1,000"])?;
    page.press(&[END, UP].concat())?;
    page.wait_for("main", &["agents/worker-748", "2 denied", "only its recent events"])?;
    page.press(&[TAB, ENTER].concat())?;
    page.wait_for("#explanation:focus", &["api.example.com:443", "no rule allows it"])?;
    page.press(&[TAB, TAB, ENTER].concat())?;
    page.wait_for(".snippet button:focus", &["Copied"])?;
    assert_eq!(page.clipboard()?, "kubectl culvert grant worker-748");
    page.press(ESCAPE)?;
    page.wait_for(".destination:focus", &["api.example.com:443"])?;
    page.expect_no_errors()
}

#[test]
fn hostile_names_stay_text_and_are_never_offered_for_copying() -> Result<()> {
    let (page, _ui, _lab) = open()?;
    let shown = HOSTILE.replace('\u{202e}', r"\u{202e}").replace('\u{1b}', r"\u{1b}");
    page.press(&format!("/evil{ENTER}"))?;
    page.click(".destination", "onerror")?;
    for place in ["[role=option]", "h2", "main .notice", ".destination", "#explanation dd"] {
        page.wait_for(place, &[&shown])?;
    }
    assert!(page.texts("main img, nav img, .snippet")?.is_empty());
    assert_eq!(page.eval("document.title")?, "Culvert");
    page.click(".destination", "api.example.com")?;
    page.wait_for("#explanation", &["no rule allows it"])?;
    assert!(page.texts(".snippet")?.is_empty());
    for width in [1280, 600] {
        page.resize(width, 860)?;
        page.screenshot(&format!("hostile-{width}"))?;
        let fits = "[...document.querySelectorAll('html, #sandbox')].every((e) => e.scrollWidth <= e.clientWidth)";
        assert_eq!(page.eval(fits)?, true, "a long name widens the page at {width}");
    }
    page.expect_no_errors()?;

    // The browser itself would stop a later mistake in the page.
    assert!(
        page.eval("document.body.innerHTML = '<b>'")
            .is_err_and(|error| error.to_string().contains("TrustedHTML"))
    );
    Ok(())
}
