//! What reaches the controller from a runtime whose answers are incomplete.

use std::time::Duration;

use tokio::net::UnixListener;

use super::mock::{Cri, HANDLER, NETNS, Nri, PID};
use super::*;
use crate::model::Workload;

const INSIDE: &str = "/kubepods/podu/crio-c";

impl Fixture {
    fn options(&self) -> Options {
        Options {
            node_name: None,
            agent_namespace: None,
            cri_socket: Some(self.root.path().join("cri")),
            nri_socket: self.root.path().join("nri"),
            no_nri: false,
            host_root: "/".into(),
        }
    }

    /// Follows a runtime until the pod is reported with its container's process and its network.
    async fn follow_cri(&mut self, runtime: Cri) -> Workload {
        let options = self.options();
        tokio::spawn(runtime.serve(UnixListener::bind(self.root.path().join("cri")).unwrap()));
        let (poll_requests, asked) = mpsc::unbounded_channel();
        poll_requests.send("u".into()).unwrap();
        let described = async {
            loop {
                if let Some(Update::Workload { workload, .. }) = self.updates.recv().await
                    && workload.netns.is_some()
                    && workload.containers.iter().any(|one| one.capabilities == ["NET_ADMIN"])
                {
                    return *workload;
                }
            }
        };
        tokio::select! {
            () = cri::follow(&options, &self.node, asked) => panic!("CRI is no longer followed"),
            () = sleep(Duration::from_secs(60)) => panic!("the pod was never fully described"),
            workload = described => workload,
        }
    }

    /// Runs `script` as the runtime, while the controller gives `answer` to every request. Also
    /// returns the workloads that the controller was asked to confirm.
    async fn follow_nri<T>(
        &mut self,
        answer: Result<(), &str>,
        script: impl AsyncFnOnce(Nri) -> T,
    ) -> (T, Vec<Workload>) {
        let (options, mut asked) = (self.options(), Vec::new());
        let listener = UnixListener::bind(&options.nri_socket).unwrap();
        let controller = async {
            while let Some(update) = self.updates.recv().await {
                if let Update::Workload { workload, done: Some(done) } = update {
                    asked.push(*workload);
                    done.send(answer.map_err(String::from)).unwrap();
                }
            }
        };
        let outcome = tokio::select! {
            _ = futures::future::join(nri::serve(&options, &self.node), controller) => panic!(),
            outcome = async { script(Nri::accept(&listener).await).await } => outcome,
        };
        (outcome, asked)
    }
}

#[tokio::test]
async fn the_handler_that_crio_leaves_out_is_read_from_the_sandboxs_spec() {
    let workload = Fixture::new(agents()).follow_cri(Cri::with_handler("kata")).await;
    assert_eq!(workload.runtime, "kata");
}

#[tokio::test]
async fn a_pod_cannot_hide_its_runtime_class_behind_crios_annotation() {
    let mut fixture = Fixture::new(agents());
    let pod = pod("agents", json!({"runtimeClassName": "gvisor"}));
    fixture.node.get_mut().change_pods(Change::Applied(pod));
    let annotations = [(HANDLER.into(), "runc".into())].into();
    let workload = fixture.follow_cri(Cri { annotations, ..Cri::with_handler("runc") }).await;
    assert_eq!(workload.runtime, "gvisor");
}

#[tokio::test]
async fn the_handler_from_nri_counts_after_a_listing_that_had_none() {
    let mut fixture = Fixture::new(agents());
    fixture.make_cgroup();
    assert_eq!(fixture.follow_cri(Cri::with_handler("")).await.runtime, "");
    let (_, asked) =
        fixture.follow_nri(Ok(()), async |mut nri| nri.run("agents", INSIDE).await).await;
    assert_eq!(asked[0].runtime, "kata");
}

#[tokio::test]
async fn a_status_that_tells_nothing_is_asked_for_again() {
    let runtime = Cri { blank_statuses: 4, ..Cri::with_handler("kata") };
    let workload = Fixture::new(agents()).follow_cri(runtime).await;
    assert_eq!((&*workload.runtime, workload.containers[0].pid), ("kata", Some(PID)));
}

#[tokio::test]
async fn a_container_in_an_unknown_state_in_a_stopped_sandbox_counts_as_running() {
    let runtime = Cri { sandbox_state: 1, container_state: 3, ..Cri::with_handler("") };
    let workload = Fixture::new(agents()).follow_cri(runtime).await;
    assert_eq!((workload.running, workload.containers[0].pid), (true, Some(PID)));
}

#[tokio::test]
async fn an_exited_container_is_described_by_its_spec_and_has_no_process() {
    let runtime = Cri { container_state: 2, ..Cri::with_handler("") };
    let workload = Fixture::new(agents()).follow_cri(runtime).await;
    assert_eq!((workload.running, workload.containers[0].pid), (false, None));
}

#[tokio::test]
async fn a_selected_container_that_would_start_outside_its_pods_cgroup_is_not_created() {
    let outside = "system.slice:crio:c";
    for (namespace, path, runs) in
        [("agents", INSIDE, true), ("agents", outside, false), ("web", outside, true)]
    {
        let mut fixture = Fixture::new(agents());
        fixture.make_cgroup();
        let (outcome, _) =
            fixture.follow_nri(Ok(()), async |mut nri| nri.run(namespace, path).await).await;
        assert_eq!(outcome.is_ok(), runs, "{namespace} {path}");
        assert!(outcome.err().is_none_or(|refusal| refusal.contains(outside)));
    }
}

#[tokio::test]
async fn the_controller_can_refuse_a_container_at_its_creation_with_or_without_a_cgroup() {
    for (has_cgroup, cause) in [(true, "no room"), (false, "no cgroup")] {
        let mut fixture = Fixture::new(agents());
        if has_cgroup {
            fixture.make_cgroup();
        }
        // No resource selects this namespace, so the refusal stands for a policy file.
        let run = async |mut nri: Nri| nri.run("web", INSIDE).await;
        let (outcome, _) = fixture.follow_nri(Err("no room"), run).await;
        assert!(outcome.unwrap_err().contains(cause));
    }
}

#[tokio::test]
async fn mismatched_cgroup_drivers_leave_the_controller_all_that_it_needs_before_the_start() {
    let (mut fixture, slice) = (Fixture::new(agents()), "/kubepods.slice/kubepods-podu.slice");
    let stray = "kubepods-podu.slice:cri-containerd:c";
    for path in [&slice[1..], stray] {
        fs::create_dir_all(fixture.root.path().join(path)).unwrap();
    }
    let (_, asked) =
        fixture.follow_nri(Ok(()), async |mut nri| nri.run("agents", stray).await).await;
    let Workload { identity, netns, containers, running, .. } = &asked[1];
    assert_eq!((identity.cgroup.as_deref(), netns), (Some(slice), &Some(NETNS.into())));
    assert_eq!((containers[0].id.as_deref(), containers[0].pid), (Some("c"), Some(PID)));
    assert!(!running);
}

#[tokio::test]
async fn a_call_that_cannot_be_read_is_refused_and_the_plugin_stays() {
    let mut fixture = Fixture::new(agents());
    fixture.make_cgroup();
    let script = async |mut nri: Nri| {
        assert!(nri.call("CreateContainer", vec![0xff]).await.unwrap_err().contains("cannot read"));
        nri.run("agents", INSIDE).await
    };
    assert_eq!(fixture.follow_nri(Ok(()), script).await.0, Ok(()));
}
