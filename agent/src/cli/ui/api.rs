//! The JSON that the page reads. `page/api.js` declares the same types.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use culvert_ebpf::{TCP, UDP};
use hyper::StatusCode;
use serde::Serialize;
use serde_json::json;

use crate::cli::cluster::{Agents, Update};
use crate::cli::events;
use crate::daemon::control::Request;
use crate::explain::{self, Explanation, Question};
use crate::model::ContainerUid;
use crate::model::status::{State, Status};
use crate::policy::Protocol;
use crate::telemetry::events::{Destinations, Filter, RuleName, Total, Verdict};

/// More than an agent keeps for one sandbox.
const ALL_EVENTS: usize = 1000;

pub(super) struct Api {
    pub agents: Agents,
    pub is_cluster: bool,
}

pub(super) struct Failure(pub StatusCode, pub String);

impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        Self(StatusCode::BAD_GATEWAY, format!("{error:#}"))
    }
}

impl Api {
    pub(super) async fn answer(&self, path: &str, query: &str) -> Result<String, Failure> {
        let query: HashMap<_, _> = form_urlencoded::parse(query.as_bytes()).collect();
        let invalid = |cause| Failure(StatusCode::BAD_REQUEST, cause);
        let get = |key: &str| query.get(key).map(|value| &**value);
        let need = |key| get(key).ok_or_else(|| invalid(format!("`{key}` is missing")));
        let agent = self.agents.on_node(get("node"));
        Ok(match path {
            "/api/sandboxes" => self.sandboxes().await?,
            "/api/sandbox" => sandbox(&agent, need("name")?).await?,
            "/api/explain" => {
                let uid = get("uid").map(str::parse).transpose();
                let question = Question {
                    destination: need("destination")?.parse().map_err(invalid)?,
                    protocol: if get("protocol") == Some("udp") {
                        Protocol::Udp
                    } else {
                        Protocol::Tcp
                    },
                    uid: uid.map_err(|error| invalid(format!("`uid`: {error}")))?.map(ContainerUid),
                };
                explain(&agent, need("name")?, &question).await?
            }
            _ => return Err(Failure(StatusCode::NOT_FOUND, "there is no such page".into())),
        })
    }

    async fn sandboxes(&self) -> Result<String> {
        let all = self.agents.statuses(Summary::new).await?;
        let overview = json!({
            "cluster": self.is_cluster,
            "nodes": all.answered,
            "sandboxes": all.sandboxes,
            "not_ready": all.not_ready,
            "unanswered": all.unanswered,
        });
        Ok(overview.to_string())
    }
}

async fn explain(agent: &Agents, name: &str, question: &Question) -> Result<String> {
    let mut answer: Explanation = agent.explain(name, question).await?;
    // The page offers what stands between a remedy's backticks for copying. A remedy can quote the
    // sandbox's name, and the name behind an address, and a workload may have chosen either.
    let is_quotable = !answer.sandbox.to_string().contains(|c: char| c == '`' || c.is_control());
    if !is_quotable || !is_plain(answer.name.as_deref()) {
        answer.remedy = None;
    }
    Ok(serde_json::to_string(&answer)?)
}

/// Any other name could be read as something else, such as a URL of another host or a command.
fn is_plain(name: Option<&str>) -> bool {
    name.is_none_or(|name| name.parse::<explain::Host>().is_ok())
}

/// One row of the list.
#[derive(Serialize)]
struct Summary {
    name: String,
    node: Option<String>,
    state: State,
    policies: Vec<Arc<str>>,
    #[serde(flatten)]
    counts: Counts,
}

impl Summary {
    fn new(node: Option<&str>, status: Status) -> Self {
        Self {
            name: status.subject.to_string(),
            node: node.map(Into::into),
            state: status.state,
            counts: Counts::of(&status),
            policies: status.policies,
        }
    }
}

/// Connections, by the kernel's verdict.
#[derive(Serialize)]
struct Counts {
    proxied: u64,
    allowed: u64,
    denied: u64,
}

impl Counts {
    fn of(status: &Status) -> Self {
        let [proxied, allowed, denied] = ["proxy", "allow", "deny"].map(|v| status.connections(v));
        Self { proxied, allowed, denied }
    }
}

async fn sandbox(agent: &Agents, name: &str) -> Result<String> {
    let (status, totals) = tokio::join!(
        agent.locate(name),
        agent.ask::<Destinations>(Request::Destinations { sandbox: name.into() }),
    );
    let (status, recent_only) = (status?.status, totals.is_err());
    let totals = match totals {
        Ok(totals) => totals,
        Err(_) => recent_totals(agent, name).await?,
    };
    let detail = json!({
        "counts": Counts::of(&status),
        "status": status,
        "destinations": totals.totals.iter().map(Destination::new).collect::<Vec<_>>(),
        "forgotten": totals.forgotten,
        "recent_only": recent_only,
    });
    Ok(detail.to_string())
}

/// Adds up the recent events of an agent that is too old to keep totals.
async fn recent_totals(agent: &Agents, name: &str) -> Result<Destinations> {
    let filter = Filter { sandbox: Some(name.into()), ..Filter::default() };
    let (mut updates, mut totals) =
        (agent.events(filter, ALL_EVENTS, false), Destinations::default());
    while let Some(update) = updates.recv().await {
        if let Update::Event { event, .. } = update? {
            totals.record(&event);
        }
    }
    Ok(totals)
}

/// One end of the map.
#[derive(Serialize)]
struct Destination<'a> {
    /// Such as `example.com:443`. It is only a name for a DNS question, and `socket` for a socket.
    label: String,
    protocol: &'static str,
    verdict: Verdict,
    /// The word that `culvert events` prints.
    outcome: &'static str,
    failed: bool,
    audit: bool,
    count: u64,
    sent: u64,
    received: u64,
    /// These describe the latest attempt.
    time: u64,
    rule: Option<&'a RuleName>,
    details: String,
    uid: Option<ContainerUid>,
    /// Whether `label` is a destination that `explain` takes.
    explainable: bool,
}

impl<'a> Destination<'a> {
    fn new(Total { latest: event, count, sent, received }: &'a Total) -> Self {
        let port = event.port.unwrap_or(0);
        let label = match (event.domain.as_deref(), event.address) {
            (name, _) if event.question => name.unwrap_or("message").to_owned(),
            (Some(name), _) => format!("{name}:{port}"),
            (None, Some(address)) => SocketAddr::new(address, port).to_string(),
            (None, None) => "socket".to_owned(),
        };
        let is_dial = !event.question && matches!(event.protocol, TCP | UDP);
        let is_success = !event.is_failure() && !event.audit;
        Self {
            explainable: is_dial
                && is_plain(event.domain.as_deref())
                && label.parse::<explain::Destination>().is_ok(),
            label,
            protocol: if event.question { "dns" } else { event.protocol_name() },
            verdict: event.verdict,
            outcome: match event.verdict {
                Verdict::Allow if is_success => "allowed",
                Verdict::Proxy if is_success => "proxied",
                _ => events::word(event).0,
            },
            failed: event.is_failure(),
            audit: event.audit,
            count: *count,
            sent: *sent,
            received: *received,
            time: event.time,
            rule: event.rule.as_ref(),
            details: events::details(event),
            uid: event.actor.as_ref().and_then(|actor| actor.uid),
        }
    }
}
