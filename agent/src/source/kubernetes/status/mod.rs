//! The status of policy resources: whether each is accepted, and if not, the field at fault.
//!
//! Every agent reaches the same verdict, so one is enough to write it. Each keeps a [`Backlog`] of
//! the resources whose status is out of date, which its watch empties as soon as any agent has
//! written them. The [`writer`] decides whose turn it is.

#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use kube::api::DynamicObject;
use serde_json::{Value, json};
use tokio::sync::watch;

pub(super) use writer::publish;

use super::events::Notice;
use super::resources::Kind;
use crate::model::text;
use crate::policy;

const MAX_FIELD: usize = 256;
const MAX_MESSAGE: usize = 1024;

/// One version of a resource, with the status that it has.
#[derive(Clone, Debug)]
pub(crate) struct Version {
    kind: Kind,
    uid: String,
    namespace: Option<String>,
    name: String,
    resource_version: String,
    generation: i64,
    status: Value,
}

impl Version {
    pub(crate) fn of(kind: Kind, object: &DynamicObject) -> Option<Self> {
        let metadata = &object.metadata;
        Some(Self {
            kind,
            uid: metadata.uid.clone()?,
            namespace: metadata.namespace.clone(),
            name: metadata.name.clone()?,
            resource_version: metadata.resource_version.clone()?,
            generation: metadata.generation?,
            status: object.data["status"].clone(),
        })
    }

    pub(crate) fn uid(&self) -> &str {
        &self.uid
    }

    fn condition(&self) -> &Value {
        let conditions = self.status["conditions"].as_array().into_iter().flatten();
        conditions.into_iter().find(|one| one["type"] == "Accepted").unwrap_or(&Value::Null)
    }

    /// What its status says, if that is about this generation.
    fn verdict(&self) -> Option<Verdict> {
        let condition = self.condition();
        let is_current = |part: &Value| part["observedGeneration"] == self.generation;
        (is_current(&self.status) && is_current(condition)).then(|| Verdict {
            generation: self.generation,
            fault: (condition["status"] != "True").then(|| {
                let text = |value: &Value| value.as_str().unwrap_or_default().to_owned();
                (text(&self.status["field"]), text(&condition["message"]))
            }),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Verdict {
    generation: i64,
    /// The field and the message.
    fault: Option<(String, String)>,
}

/// A status to write.
#[derive(Clone, Debug)]
struct Write {
    version: Version,
    verdict: Verdict,
    /// The Event for a fault, which only the agent that writes the status sends.
    notice: Option<Notice>,
    failures: u8,
}

impl Write {
    /// A merge patch. With the resource version in it, only one of several agents can succeed, and
    /// none can describe an edit that it has not seen.
    fn patch(&self) -> Value {
        let Verdict { generation, fault } = &self.verdict;
        let (status, reason, message) = match fault {
            None => ("True", "Accepted", "The policy is valid"),
            Some((_, message)) => ("False", "Invalid", message.as_str()),
        };
        let before = self.version.condition();
        let since = before["lastTransitionTime"].as_str().filter(|_| before["status"] == status);
        let since = since.and_then(|text| text.parse().ok()).unwrap_or_else(Timestamp::now);
        json!({
            "metadata": {"resourceVersion": self.version.resource_version},
            "status": {
                "observedGeneration": generation,
                "field": fault.as_ref().map(|(field, _)| field).filter(|field| !field.is_empty()),
                "conditions": [{
                    "type": "Accepted",
                    "status": status,
                    "reason": reason,
                    "message": message,
                    "observedGeneration": generation,
                    "lastTransitionTime": format!("{since:.0}"),
                }],
            },
        })
    }
}

#[derive(Default)]
struct State {
    /// By UID.
    writes: BTreeMap<String, Write>,
    /// This agent's verdicts that their resources have been seen to carry.
    recorded: BTreeMap<String, (Kind, Verdict)>,
    /// How many statuses were brought up to date, by any agent.
    progress: u64,
}

/// The statuses that are out of date.
#[derive(Clone, Default)]
pub(crate) struct Backlog(watch::Sender<State>);

impl Backlog {
    /// Compares a resource's status with this agent's verdict.
    pub(crate) fn observe(
        &self,
        version: Version,
        fault: Option<&policy::Error>,
        notice: Option<Notice>,
    ) {
        let bounded = |text: &str, limit| {
            let text = text::visible(text);
            text[..text.floor_char_boundary(limit)].to_owned()
        };
        let fault = fault.map(|error| {
            (bounded(&error.field, MAX_FIELD), bounded(&error.to_string(), MAX_MESSAGE))
        });
        let (own, written) = (Verdict { generation: version.generation, fault }, version.verdict());
        self.0.send_modify(|state| {
            let uid = version.uid.clone();
            let waiting = state.writes.remove(&uid);
            if written.as_ref() == Some(&own) {
                state.recorded.insert(uid.clone(), (version.kind, own.clone()));
            }
            // Agents of two releases may disagree. Each says so once, or they would never stop.
            let was_recorded = state.recorded.get(&uid).is_some_and(|(_, said)| *said == own);
            if written.is_some() && was_recorded {
                state.progress += u64::from(waiting.is_some());
                return;
            }
            let unsent = waiting.and_then(|write| write.notice).filter(|_| own.fault.is_some());
            let write = Write { version, verdict: own, notice: notice.or(unsent), failures: 0 };
            state.writes.insert(uid, write);
        });
    }

    /// Forgets the resources of one kind whose UIDs are not to be kept.
    pub(crate) fn retain(&self, kind: Kind, keep: impl Fn(&String) -> bool) {
        self.0.send_modify(|state| {
            state.writes.retain(|uid, write| write.version.kind != kind || keep(uid));
            state.recorded.retain(|uid, (own, _)| *own != kind || keep(uid));
        });
    }
}
