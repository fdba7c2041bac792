//! Many agents against a stand-in for the API server, which holds one resource.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::{JoinHandle, LocalSet, spawn_local};
use tokio::time::{sleep, timeout};

use super::super::events::Subject;
use super::writer::{Outcome, run, standby};
use super::*;

fn fault(field: &str) -> policy::Error {
    policy::Error { file: String::new(), line: None, field: field.into(), message: "is bad".into() }
}

fn notice() -> Notice {
    let (api_version, kind, name, uid) = Default::default();
    let subject = Subject { api_version, kind, namespace: None, name, uid };
    let (reason, note) = Default::default();
    Notice { subject, warning: true, reason, note, occurrence: 0, shared: true }
}

struct Server {
    stored: RefCell<Version>,
    /// Each agent, and the fault that it finds.
    agents: Vec<(Backlog, Option<policy::Error>)>,
    requests: Cell<usize>,
    last_writer: Cell<usize>,
    takes_statuses: Cell<bool>,
}

struct Cluster {
    server: Rc<Server>,
    writers: Vec<JoinHandle<()>>,
    events: mpsc::Receiver<Notice>,
}

impl Server {
    fn change(&self, is_edit: bool, change: impl FnOnce(&mut Version)) {
        let mut stored = self.stored.borrow_mut();
        change(&mut stored);
        stored.generation += i64::from(is_edit);
        stored.resource_version.push('+');
        for (backlog, fault) in &self.agents {
            let notice = fault.as_ref().filter(|_| is_edit).map(|_| notice());
            backlog.observe(stored.clone(), fault.as_ref(), notice);
        }
    }

    async fn patch(self: Rc<Self>, agent: usize, patch: Value) -> Outcome {
        self.requests.set(self.requests.get() + 1);
        sleep(Duration::from_millis(20)).await;
        if !self.takes_statuses.get() {
            return Outcome::Unavailable("forbidden".into());
        }
        if patch["metadata"]["resourceVersion"] != *self.stored.borrow().resource_version {
            return Outcome::Conflict;
        }
        self.last_writer.set(agent);
        self.change(false, |stored| stored.status = patch["status"].clone());
        Outcome::Written
    }
}

impl Cluster {
    fn new(faults: Vec<Option<policy::Error>>) -> Self {
        let metadata = json!({"name": "p", "uid": "p", "resourceVersion": "1", "generation": 0});
        let object = serde_json::from_value(json!({"metadata": metadata})).unwrap();
        let server = Rc::new(Server {
            stored: Version::of(Kind::ClusterEgressPolicy, &object).unwrap().into(),
            agents: faults.into_iter().map(|fault| (Backlog::default(), fault)).collect(),
            requests: Cell::new(0),
            last_writer: Cell::new(0),
            takes_statuses: Cell::new(true),
        });
        let (notices, events) = mpsc::channel(4096);
        let start = |(index, (backlog, _)): (usize, &(Backlog, _))| {
            let server = Rc::clone(&server);
            let send = move |write: Write| Rc::clone(&server).patch(index, write.patch());
            spawn_local(run(backlog.clone(), notices.clone(), send))
        };
        let writers = server.agents.iter().enumerate().map(start).collect();
        Self { server, writers, events }
    }

    /// Edits the resource, waits until no agent has more to write, and returns the status.
    async fn edit(&self) -> Value {
        self.server.change(true, |_| {});
        let is_idle = |(backlog, _): &(Backlog, _)| backlog.0.borrow().writes.is_empty();
        let settled = async {
            while !self.server.agents.iter().all(is_idle) {
                sleep(Duration::from_millis(100)).await;
            }
        };
        timeout(Duration::from_secs(120), settled).await.expect("the agents never stop writing");
        self.server.stored.borrow().status.clone()
    }
}

#[tokio::test]
async fn a_thousand_agents_write_a_status_about_once_and_replace_a_writer_that_died() {
    let test = async {
        let cluster = Cluster::new(vec![Some(fault("spec.allow[0]")); 1000]);
        for generation in 1..=10 {
            if generation == 6 {
                cluster.writers[cluster.server.last_writer.get()].abort();
            }
            let status = cluster.edit().await;
            assert_eq!(status["observedGeneration"], generation);
            assert_eq!(status["field"], "spec.allow[0]");
        }
        // A stall of this process lets several timers end together.
        assert!(cluster.server.requests.get() < 100, "{}", cluster.server.requests.get());
        assert_eq!(cluster.events.len(), 10);
    };
    LocalSet::new().run_until(test).await;
}

#[tokio::test]
async fn agents_that_disagree_stop_after_each_side_has_written() {
    let test = async {
        let cluster = Cluster::new(vec![None, Some(fault("spec.new")), None]);
        assert_eq!(cluster.edit().await["observedGeneration"], 1);
        assert_eq!(cluster.server.stored.borrow().resource_version, "1+++");
    };
    LocalSet::new().run_until(test).await;
}

#[tokio::test]
async fn a_fault_has_its_event_where_no_status_can_be_written() {
    let test = async {
        let mut cluster = Cluster::new(vec![Some(fault("spec"))]);
        cluster.server.takes_statuses.set(false);
        for _ in 0..2 {
            cluster.server.change(true, |_| {});
            timeout(Duration::from_secs(120), cluster.events.recv()).await.unwrap().unwrap();
        }
    };
    LocalSet::new().run_until(test).await;
}

#[test]
fn few_agents_try_within_a_round_trip_of_the_first_however_many_there_are() {
    for agents in [1, 10, 1000, 10_000] {
        let mean = |rank: u32| standby(f64::from(rank) / f64::from(agents + 1));
        let limit = mean(1) + Duration::from_millis(200);
        assert_eq!((1..=agents).filter(|rank| mean(*rank) <= limit).count(), 1, "of {agents}");
    }
}

#[test]
fn the_transition_time_changes_only_with_the_verdict() {
    let since = "2020-01-01T00:00:00Z";
    let condition = json!({"type": "Accepted", "status": "True", "lastTransitionTime": since});
    let metadata = json!({"name": "p", "uid": "p", "resourceVersion": "1", "generation": 2});
    let object = json!({"metadata": metadata, "status": {"conditions": [condition]}});
    let version =
        Version::of(Kind::EgressPolicy, &serde_json::from_value(object).unwrap()).unwrap();
    let status = |fault: Option<policy::Error>| {
        let backlog = Backlog::default();
        backlog.observe(version.clone(), fault.as_ref(), None);
        backlog.0.borrow().writes["p"].patch()["status"].take()
    };
    assert_eq!(status(None)["conditions"][0]["lastTransitionTime"], since);
    let refused = status(Some(fault(&"\x1b".repeat(9999))));
    assert_ne!(refused["conditions"][0]["lastTransitionTime"], since);
    let field = refused["field"].as_str().unwrap();
    assert!(field.len() <= MAX_FIELD && field.starts_with(r"\u{1b}"), "{field}");
}
