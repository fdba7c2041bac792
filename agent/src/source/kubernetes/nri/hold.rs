//! Holds a pod or a container back until it is enforced.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::super::declared::Shape;
use super::super::host::Host;
use super::super::node::Shared;
use super::super::observed::{self, Instance, Sandbox};
use super::super::tree::Tree;
use super::wire::{self, StateChange};

/// Takes in an event, and says whether the runtime may go on. Only a selected pod is ever refused.
pub async fn hold(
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
    let instance = container.map(|wire::Container { id, name, pid }| {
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
    let problem = if has_cgroup {
        let Some(done) = node.lock().confirm(uid) else { return Ok(()) };
        match timeout_at(deadline, done).await {
            Ok(Ok(answer)) => return answer,
            Ok(Err(_)) => "the agent is stopping",
            Err(_) => "its rules did not reach the kernel in time",
        }
    } else if event == wire::RUN_POD_SANDBOX {
        // Nothing of the pod's own runs yet, and its first container is held in turn.
        return Ok(());
    } else {
        "it has no cgroup in the agent's cgroup v2 tree"
    };
    if node.lock().is_enforced(uid) { Err(problem.into()) } else { Ok(()) }
}

fn sandbox(pod: wire::Pod, host: &Host) -> Sandbox {
    let namespaces = pod.linux.namespaces;
    let network = namespaces.iter().find(|namespace| namespace.kind == "network");
    Sandbox {
        id: pod.id,
        meta: observed::meta(pod.name, pod.namespace, pod.labels, pod.annotations),
        shape: Shape {
            host_network: network.is_none() && !namespaces.is_empty(),
            runtime: pod.runtime_handler,
            ..Shape::default()
        },
        netns: network.and_then(|namespace| host.namespace(&namespace.path)),
        ..Sandbox::default()
    }
}
