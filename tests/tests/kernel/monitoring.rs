//! Checks the metrics, alerts and dashboard with Prometheus and promtool.

use std::collections::BTreeSet;
use std::fs::{self, File};

use anyhow::{Context, Result, ensure};
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, Process, policy, run, wait_for};
use serde_json::{Value, json};

use crate::support::{rules, unprotected};

const MONITORING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/monitoring");
const ALERTS: &str = include_str!("../../../deploy/monitoring/alerts.yaml");
const DASHBOARD: &str = include_str!("../../../deploy/monitoring/dashboard.json");
const REFERENCE: &str = include_str!("../../../docs/metrics.md");

/// The words of `text` that begin with `prefix`.
fn names<'a>(text: &'a str, prefix: &str) -> BTreeSet<&'a str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let found: BTreeSet<_> =
        words.filter(|word| word.len() > prefix.len() && word.starts_with(prefix)).collect();
    assert!(!found.is_empty(), "no word begins with {prefix}");
    found
}

#[test]
fn every_alert_has_a_passing_case_a_documented_metric_and_a_remedy() -> Result<()> {
    let mut promtool = std::process::Command::new("promtool");
    run(promtool.args(["test", "rules", "alerts.test.yaml"]).current_dir(MONITORING))?.success()?;
    let cases = include_str!("../../../deploy/monitoring/alerts.test.yaml");
    for page in [cases, include_str!("../../../docs/troubleshooting.md")] {
        assert_eq!(names(page, "Culvert"), names(ALERTS, "Culvert"));
    }
    assert!(names(ALERTS, "culvert_").is_subset(&names(REFERENCE, "culvert_")));
    Ok(())
}

/// The query of each panel and variable, with every variable set to "All".
fn queries() -> Result<Vec<String>> {
    let dashboard: Value = serde_json::from_str(DASHBOARD)?;
    let list = |value: &Value| value.as_array().cloned().unwrap_or_default();
    let targets = list(&dashboard["panels"]).into_iter().flat_map(|panel| list(&panel["targets"]));
    let variables = list(&dashboard["templating"]["list"]).into_iter().filter_map(|variable| {
        let arguments = variable["query"].as_str()?.strip_prefix("label_values(")?;
        Some(arguments.rsplit_once(',')?.0.to_owned())
    });
    let panels = targets.map(|target| target["expr"].as_str().unwrap_or_default().to_owned());
    let fill = |query: String| {
        let query = query.replace("$__rate_interval", "5m");
        ["$instance", "$namespace", "$sandbox"]
            .iter()
            .fold(query, |all, name| all.replace(name, ".*"))
    };
    Ok(panels.chain(variables).map(fill).collect())
}

fn series(lab: &Lab, query: &str) -> Result<usize> {
    let mut curl = lab.on_node("curl")?;
    curl.args(["-sS", "--noproxy", "*", "http://127.0.0.1:9090/api/v1/query", "--data-urlencode"]);
    let answer: Value = serde_json::from_str(&run(curl.arg(format!("query={query}")))?.success()?)?;
    Ok(answer["data"]["result"].as_array().with_context(|| format!("{query}: {answer}"))?.len())
}

#[test]
fn the_metrics_pass_promtool_are_documented_and_answer_every_dashboard_query() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let audited = lab.container("trial").start()?;
    let agent = lab
        .agent(
            &(rules(&["maxSent: 1Mi"])
                + "---\n"
                + &policy::named("trial", "/trial", &["mode: audit"])),
        )
        .start()?;
    agent.wait_for_proxy(&sandbox).and(agent.wait_for_state(&audited, "auditing"))?;
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;

    let (scrape, settings) = (agent.metrics()?.to_string(), lab.dir().join("prometheus.json"));
    fs::write(lab.dir().join("scrape"), &scrape)?;
    let mut promtool = lab.on_node("promtool")?;
    let linted = promtool
        .args(["check", "metrics"])
        .stdin(File::open(lab.dir().join("scrape"))?)
        .output()?;
    ensure!(linted.status.success(), "{}", String::from_utf8_lossy(&linted.stderr));
    let families: Vec<_> =
        scrape.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next()).collect();
    assert!(families.contains(&"culvert_ready"), "{scrape}");
    for family in families {
        assert!(REFERENCE.contains(&format!("`{family}`")), "docs/metrics.md lacks {family}");
    }

    let job = json!({"job_name": "culvert", "scrape_interval": "2s", "static_configs": [{"targets": ["127.0.0.1:9464"]}]});
    fs::write(&settings, json!({"scrape_configs": [job]}).to_string())?;
    let mut prometheus = lab.on_node("prometheus")?;
    prometheus
        .arg("--config.file")
        .arg(settings)
        .arg("--storage.tsdb.path")
        .arg(lab.dir().join("tsdb"));
    let mut prometheus = Process::spawn(prometheus.arg("--web.listen-address=127.0.0.1:9090"))?;
    wait_for("two scrapes", || {
        prometheus.ensure_running()?;
        Ok(series(&lab, "count_over_time(culvert_ready[5m]) > 1").ok().filter(|found| *found > 0))
    })?;
    let queries = queries()?;
    assert_eq!(queries.len(), DASHBOARD.matches("\"expr\"").count() + 3);
    queries.iter().try_for_each(|query| match series(&lab, query)? {
        0 => anyhow::bail!("no series answers {query}"),
        _ => Ok(()),
    })
}
