//! Delays the start of a pod or a container until it is enforced.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::super::declared::Isolation;
use super::super::host::Host;
use super::super::layout;
use super::super::node::Shared;
use super::super::observed::{self, Instance, Sandbox};
use super::super::tree::Tree;
use super::wire::{self, StateChange};

/// Records an event, and says whether the runtime may go on. Only a selected pod is ever refused.
///
/// CRI-O waits for the answer to `StartContainer`, but starts the container whatever it is. So
/// every check that needs no process is also made at `CreateContainer`, where both runtimes heed a
/// refusal.
pub(crate) async fn admit(
    node: &Shared,
    host: &Host,
    change: StateChange,
    deadline: Instant,
) -> Result<(), String> {
    let StateChange { event, pod, container } = change;
    let uid = &pod.uid.clone();
    match event {
        wire::RUN_POD_SANDBOX | wire::CREATE_CONTAINER | wire::START_CONTAINER => {}
        wire::STOP_POD_SANDBOX => {
            node.lock().observe(uid, |observed| observed.stop(&pod.id));
            return Ok(());
        }
        _ => return Ok(()),
    }
    let stray = (container.as_ref().map(|container| container.linux.cgroups_path.clone()))
        .filter(|path| !path.is_empty() && !layout::is_in_pod(path, uid));
    let instance = container.map(|wire::Container { id, name, pid, .. }| {
        (name, Instance { id, pid: (pid != 0).then_some(pid), ..Instance::default() })
    });
    let has_cgroup = {
        let mut node = node.lock();
        node.read_tree(Tree::drain);
        if node.tree.pod(uid).is_none() {
            node.read_tree(Tree::rescan);
        }
        node.observe(uid, |observed| observed.announce(sandbox(pod, host), instance));
        node.tree.pod(uid).is_some()
    };
    while node.lock().awaits_owner(uid) {
        if Instant::now() >= deadline {
            return Err("the API server has not confirmed its sandbox id".into());
        }
        sleep(Duration::from_millis(10)).await;
    }
    if !has_cgroup && event == wire::RUN_POD_SANDBOX {
        // Nothing of the pod's own runs yet, and its first container is checked in turn.
        return Ok(());
    }
    let misplaced = match stray {
        _ if !has_cgroup => Some("it has no cgroup in the agent's cgroup v2 tree".to_owned()),
        Some(path) => Some(format!("its container's cgroup {path} is outside the pod's cgroup")),
        None => None,
    };
    // The controller is asked about a misplaced pod too, since only it knows the policy files.
    let Some(done) = node.lock().confirm(uid) else { return Ok(()) };
    let problem = match (timeout_at(deadline, done).await, misplaced) {
        (Ok(Ok(Err(refusal))), misplaced) => return Err(misplaced.unwrap_or(refusal)),
        (_, Some(misplaced)) => misplaced,
        (Ok(Ok(Ok(()))), None) => return Ok(()),
        (Ok(Err(_)), None) => "the agent is stopping".into(),
        (Err(_), None) => "its rules did not reach the kernel in time".into(),
    };
    if node.lock().is_enforced(uid) { Err(problem) } else { Ok(()) }
}

fn sandbox(pod: wire::Pod, host: &Host) -> Sandbox {
    let namespaces = pod.linux.namespaces;
    let network = namespaces.iter().find(|namespace| namespace.kind == "network");
    Sandbox {
        id: pod.id,
        meta: observed::meta(pod.name, pod.namespace, pod.labels, pod.annotations),
        shape: Isolation {
            host_network: network.is_none() && !namespaces.is_empty(),
            runtime: pod.runtime_handler,
            ..Isolation::default()
        },
        netns: network.and_then(|namespace| host.namespace(&namespace.path)),
        ..Sandbox::default()
    }
}
