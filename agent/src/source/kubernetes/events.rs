//! Reports sandboxes' states and policies' faults as Kubernetes Events.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use k8s_openapi::api::core::v1::ObjectReference;
use k8s_openapi::api::events::v1::Event;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::model::status::{State, Transition};

/// How many Events can be queued. More are dropped, but the log and `culvert status` still have
/// them.
pub(crate) const BACKLOG: usize = 512;
/// The part of the backlog that a burst of Normal events cannot fill.
pub(crate) const KEPT_FOR_WARNINGS: usize = BACKLOG / 4;
/// The pause after each request, which limits a node to ten a second.
const REQUEST_INTERVAL: Duration = Duration::from_millis(100);
/// The API server's limit, in bytes.
const MAX_NOTE: usize = 1024;

#[derive(Clone, Debug, Hash)]
pub struct Subject {
    pub api_version: String,
    pub kind: String,
    pub namespace: Option<String>,
    pub name: String,
    pub uid: String,
}

/// A Kubernetes Event that has not been sent yet.
#[derive(Clone, Debug, Hash)]
pub struct Notice {
    pub subject: Subject,
    pub warning: bool,
    pub reason: String,
    pub note: String,
    /// Tells a new occurrence from a repeated report of the same one.
    pub occurrence: i64,
    /// Every node reports this Event at the same moment, so each waits a random time first.
    pub shared: bool,
}

impl Notice {
    /// The Events for a change of state. `pending` has none, since every pod is pending for a
    /// moment.
    pub(crate) fn about(subject: Subject, transition: &Transition, occurrence: i64) -> Vec<Self> {
        let notice = |warning, reason: String, note: String| Self {
            subject: subject.clone(),
            warning,
            reason,
            note,
            occurrence,
            shared: false,
        };
        let Transition { state, reason, conflicts, .. } = transition;
        let note = reason.clone().unwrap_or_else(|| "Culvert controls this pod's egress".into());
        let warning = matches!(state, State::Quarantined | State::Degraded);
        let state =
            (*state != State::Pending).then(|| notice(warning, format!("Egress{state:?}"), note));
        let conflict = (!conflicts.is_empty()).then(|| Self {
            occurrence: 0,
            ..notice(true, "PolicyConflict".into(), conflicts.join("; "))
        });
        state.into_iter().chain(conflict).collect()
    }

    /// The name follows from the content, so the API server keeps one Event however many nodes, or
    /// restarted agents, report it.
    fn event(&self, node: &str) -> Event {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        let Subject { api_version, kind, namespace, name, uid } = self.subject.clone();
        let stem = name[..name.floor_char_boundary(200)].trim_end_matches(['.', '-']);
        let note: String =
            self.note.chars().map(|c| if c.is_control() { ' ' } else { c }).collect();
        Event {
            metadata: ObjectMeta {
                name: Some(format!("{stem}.{:016x}", hasher.finish())),
                // Every Kubernetes version accepts an Event about a cluster-scoped object only
                // here.
                namespace: Some(namespace.clone().unwrap_or_else(|| "kube-system".into())),
                ..ObjectMeta::default()
            },
            regarding: Some(ObjectReference {
                api_version: Some(api_version),
                kind: Some(kind),
                namespace,
                name: Some(name),
                uid: Some(uid),
                ..ObjectReference::default()
            }),
            type_: Some(if self.warning { "Warning" } else { "Normal" }.into()),
            action: Some("ControlEgress".into()),
            reason: Some(self.reason.clone()),
            note: Some(note[..note.floor_char_boundary(MAX_NOTE)].into()),
            event_time: Some(MicroTime(Timestamp::now())),
            reporting_controller: Some("culvert.dev/agent".into()),
            reporting_instance: Some(node[..node.floor_char_boundary(128)].into()),
            ..Event::default()
        }
    }
}

pub(crate) async fn publish(client: Client, node: &str, mut notices: mpsc::Receiver<Notice>) {
    while let Some(notice) = notices.recv().await {
        if notice.shared && notices.is_empty() {
            sleep(Duration::from_millis(rand::random_range(0..5000))).await;
        }
        let event = notice.event(node);
        let namespace = event.metadata.namespace.as_deref().unwrap_or_default();
        let api = Api::namespaced(client.clone(), namespace);
        for pause in [1, 4, 15, 40].map(Duration::from_secs) {
            match timeout(Duration::from_secs(10), api.create(&PostParams::default(), &event)).await
            {
                Ok(Ok(_)) => break,
                Ok(Err(kube::Error::Api(status))) if status.code < 500 && status.code != 429 => {
                    if !status.is_already_exists() {
                        warn!("the API server refused an Event: {}", status.message);
                    }
                    break;
                }
                _ => sleep(pause).await,
            }
        }
        sleep(REQUEST_INTERVAL).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn notices(state: State, reason: &str, conflicts: &[&str]) -> Vec<Notice> {
        let (name, uid) = ("a".repeat(253), "u".into());
        let subject =
            Subject { api_version: "v1".into(), kind: "Pod".into(), namespace: None, name, uid };
        let conflicts = conflicts.iter().map(ToString::to_string).collect();
        let transition = Transition {
            key: "u".into(),
            state,
            reason: Some(reason.into()),
            conflicts,
            cuts: Vec::new(),
        };
        Notice::about(subject, &transition, 0)
    }

    #[test]
    fn degraded_is_a_warning_and_pending_has_no_event() {
        let summary = |notices: Vec<Notice>| -> Vec<_> {
            notices.into_iter().map(|notice| (notice.reason, notice.warning)).collect()
        };
        assert_eq!(summary(notices(State::Pending, "", &[])), []);
        assert_eq!(summary(notices(State::Degraded, "", &[])), [("EgressDegraded".into(), true)]);
        assert_eq!(
            summary(notices(State::Enforced, "", &["two proxies"])),
            [("EgressEnforced".into(), false), ("PolicyConflict".into(), true)]
        );
    }

    #[test]
    fn an_event_fits_the_limits_and_has_one_name_on_every_node() {
        let notice = &notices(State::Degraded, &"\u{1b}é".repeat(900), &[])[0];
        let (here, there) = (notice.event("node1"), notice.event("node2"));
        assert_eq!(here.metadata.name, there.metadata.name);
        assert!(here.metadata.name.unwrap().len() <= 253);
        assert!(here.note.is_some_and(|note| note.len() <= MAX_NOTE && !note.contains('\u{1b}')));
    }
}
