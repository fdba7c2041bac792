//! Merges what the API server and the runtime say about a pod into one workload.

use super::declared::{Declared, DeclaredContainer, Meta, Strings};
use super::observed::{Instance, Observed};
use crate::model::{Container, Identity, Workload};

/// OpenShell's annotation, before and from its version 0.1.
const SANDBOX_IDS: [&str; 2] = ["openshell.io/sandbox-id", "openshell.ai/sandbox-id"];

#[derive(Debug, Default)]
pub(crate) struct Pod {
    /// The API server's last description, which is kept after a forced deletion.
    pub declared: Option<Declared>,
    /// The API server lists the pod now.
    pub listed: bool,
    pub observed: Observed,
}

impl Pod {
    /// Records the API server's description, and whether the API server still lists the pod.
    pub(crate) fn declare(&mut self, mut declared: Declared, listed: bool) {
        if let Some(known) = self.declared.as_ref().filter(|known| known.meta == declared.meta)
            && (1..declared.version).contains(&known.version)
        {
            declared.version = known.version;
        }
        (self.declared, self.listed) = (Some(declared), listed);
    }

    /// Whether the pod runs, or may yet.
    pub(crate) fn exists(&self) -> bool {
        self.observed.alive() || self.listed && self.declared.as_ref().is_some_and(|pod| !pod.ended)
    }

    /// The runtime's labels are those of the moment the pod started, so the API server's come
    /// first.
    pub(crate) fn meta(&self) -> Option<&Meta> {
        let observed = self.observed.sandbox.as_ref().map(|sandbox| &sandbox.meta);
        self.declared.as_ref().map(|declared| &declared.meta).or(observed)
    }

    /// The sandbox id that the pod claims, while its owner is unknown. A static pod has none.
    pub(crate) fn unproven_id(&self) -> Option<&String> {
        let annotations = &self.meta()?.annotations;
        let source = annotations.get("kubernetes.io/config.source");
        let awaited = self.declared.is_none() && source.is_none_or(|source| source == "api");
        claimed_id(annotations).filter(|_| awaited)
    }

    pub(crate) fn workload(&self, uid: &str, cgroup: Option<String>) -> Option<Workload> {
        let Meta { name, namespace, labels, annotations } = self.meta()?.clone();
        let (declared, sandbox) = (self.declared.as_ref(), self.observed.sandbox.as_ref());
        let owned = declared.is_some_and(|declared| declared.sandbox_owned);
        let claimed = claimed_id(&annotations).filter(|_| owned);
        let sandbox_id = claimed.unwrap_or(&name).clone();
        let shape = declared.map(|pod| &pod.shape).or(sandbox.map(|sandbox| &sandbox.shape))?;
        // A class can have any name, while its handler says what really runs the pod.
        let handler = sandbox.map(|sandbox| &sandbox.shape.runtime).filter(|name| !name.is_empty());
        let live_sandbox = sandbox.filter(|_| self.observed.alive());
        Some(Workload {
            key: uid.to_owned(),
            identity: Identity {
                name,
                namespace,
                sandbox_id,
                labels,
                annotations,
                cgroup,
                instance: uid.to_owned(),
            },
            netns: live_sandbox.and_then(|sandbox| sandbox.netns.clone()),
            host_network: shape.host_network,
            host_pid: shape.host_pid,
            own_users: shape.own_users,
            runtime: handler.unwrap_or(&shape.runtime).clone(),
            containers: self.containers(),
            running: self.observed.running()
                || self.listed && declared.is_some_and(|pod| pod.running),
            agent_sandbox: declared.and_then(|pod| pod.agent_sandbox.clone()),
            dns: declared.map(|pod| pod.dns.clone()).unwrap_or_default(),
        })
    }

    fn containers(&self) -> Vec<Container> {
        let declared = self.declared.as_ref().map_or(&[][..], |pod| &pod.containers);
        let instances = &self.observed.instances;
        let undeclared =
            instances.keys().filter(|name| declared.iter().all(|one| one.name != **name));
        let undeclared: Vec<_> = undeclared
            .map(|name| DeclaredContainer { name: name.clone(), ..Default::default() })
            .collect();
        declared.iter().chain(&undeclared).map(|one| merge(one, instances.get(&one.name))).collect()
    }
}

/// OpenShell copies its user's annotations, and overwrites only the key of its own version. So if the
/// two keys disagree, the user has chosen one of them, and neither is believed.
fn claimed_id(annotations: &Strings) -> Option<&String> {
    let mut ids = SANDBOX_IDS.iter().filter_map(|key| annotations.get(*key));
    ids.next().filter(|id| !id.is_empty() && ids.all(|other| other == *id))
}

fn merge(declared: &DeclaredContainer, instance: Option<&Instance>) -> Container {
    let live = instance.filter(|instance| instance.is_live());
    let privileges = instance.and_then(|instance| instance.privileges.as_ref());
    let privileges = privileges.unwrap_or(&declared.privileges);
    Container {
        name: declared.name.clone(),
        id: instance.map(|instance| instance.id.clone()).or_else(|| declared.id.clone()),
        pid: live.and_then(|instance| instance.pid),
        capabilities: privileges.capabilities.iter().cloned().collect(),
        privileged: privileges.privileged || declared.privileges.privileged,
        uid: declared.uid,
        gid: declared.gid,
        finished: declared.finished && live.is_none(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::observed::{Phase, Sandbox};
    use super::super::privileges::Privileges;
    use super::*;

    fn claiming() -> Meta {
        let annotations = [(SANDBOX_IDS[0].into(), "7f3c".into())].into();
        Meta { name: "pod".into(), annotations, ..Meta::default() }
    }

    fn sandbox_id(pod: &Pod) -> String {
        pod.workload("u", None).unwrap().identity.sandbox_id
    }

    #[test]
    fn the_annotation_is_believed_only_with_a_sandbox_as_owner() {
        let mut pod = Pod::default();
        pod.observed.announce(Sandbox { meta: claiming(), ..Sandbox::default() }, None);
        assert_eq!((sandbox_id(&pod).as_str(), pod.unproven_id().is_some()), ("pod", true));

        pod.declared = Some(Declared { meta: claiming(), ..Declared::default() });
        assert_eq!((sandbox_id(&pod).as_str(), pod.unproven_id()), ("pod", None));

        pod.declared.as_mut().unwrap().sandbox_owned = true;
        assert_eq!(sandbox_id(&pod), "7f3c");
    }

    #[test]
    fn two_annotations_are_believed_only_if_they_agree() {
        for (second, believed) in [("7f3c", "7f3c"), ("another", "pod")] {
            let mut meta = claiming();
            meta.annotations.insert(SANDBOX_IDS[1].into(), second.into());
            let declared = Some(Declared { meta, sandbox_owned: true, ..Declared::default() });
            assert_eq!(sandbox_id(&Pod { declared, ..Pod::default() }), believed);
        }
    }

    #[test]
    fn what_runs_overrides_what_was_declared() {
        let declared =
            DeclaredContainer { id: Some("old".into()), finished: true, ..Default::default() };
        let privileges = Some(Privileges::granted(&["CAP_NET_ADMIN".into()], false));
        let mut instance =
            Instance { id: "new".into(), pid: Some(7), privileges, ..Default::default() };
        let merged = merge(&declared, Some(&instance));
        assert_eq!(
            (merged.id.as_deref(), merged.pid, merged.finished),
            (Some("new"), Some(7), false)
        );
        assert_eq!(merged.capabilities, ["NET_ADMIN"]);

        instance.phase = Phase::Exited;
        let merged = merge(&declared, Some(&instance));
        assert_eq!((merged.pid, merged.finished), (None, true));
    }
}
