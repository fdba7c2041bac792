//! The names that kubelets and runtimes give to cgroups.

/// The UID of the pod whose own cgroup is at `path`.
///
/// Only the last components count, so any prefix works, such as kind's or that of a node in a
/// container.
pub fn pod_uid(path: &str) -> Option<String> {
    let mut names = path.rsplit('/');
    let (name, parent) = (names.next()?, names.next()?);
    let uid = match name.strip_suffix(".slice") {
        // systemd spells out a slice's ancestors in its name, with dashes between them.
        Some(slice) => {
            let (ancestors, uid) = slice.rsplit_once("-pod")?;
            let mut ancestors = ancestors.rsplit('-');
            is_pod_parent(ancestors.next()?, ancestors.next()).then(|| uid.replace('_', "-"))?
        }
        None => is_pod_parent(parent, names.next()).then_some(name.strip_prefix("pod")?)?.into(),
    };
    (!uid.is_empty()).then_some(uid)
}

/// Whether an OCI spec's `cgroupsPath` asks for a cgroup inside that of the pod with this UID.
///
/// The systemd driver writes it as `SLICE:PREFIX:ID`. A runtime that takes that for a plain path
/// still puts the container elsewhere, which shows only in the container's process.
pub(crate) fn is_in_pod(cgroups_path: &str, uid: &str) -> bool {
    let parents = [cgroups_path.split_once(':'), cgroups_path.rsplit_once('/')];
    let mut uids =
        parents.iter().flatten().filter_map(|(parent, _)| pod_uid(&format!("/{parent}")));
    uids.any(|found| found == uid)
}

fn is_pod_parent(parent: &str, grandparent: Option<&str>) -> bool {
    match parent {
        "burstable" | "besteffort" => grandparent == Some("kubepods"),
        _ => parent == "kubepods",
    }
}

/// The runtime's id for the container whose cgroup, a child of a pod's, is called `name`.
pub fn container_id(name: &str) -> Option<&str> {
    let name = name.strip_suffix(".scope").unwrap_or(name);
    let id = ["cri-containerd-", "crio-", "docker-"]
        .iter()
        .find_map(|runtime| name.strip_prefix(runtime))
        .unwrap_or(name);
    (id.len() == 64 && id.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(id)
}

#[cfg(test)]
mod tests {
    use super::*;

    const UID: &str = "2c48913c-b29f-11e7-9350-020968147796";
    const ID: &str = "9bca8d63d5fa610783847915bcff0ecac1273e5b4bed3f6fa1b07350e0135961";

    #[test]
    fn a_pod_is_found_in_every_layout() {
        let escaped = UID.replace('-', "_");
        let kind = "/kubelet.slice/kubelet-kubepods.slice";
        for path in [
            format!("/kubepods/pod{UID}"),
            format!("/kubepods/burstable/pod{UID}"),
            format!("/kubelet/kubepods/besteffort/pod{UID}"),
            format!("/kubepods.slice/kubepods-pod{escaped}.slice"),
            format!(
                "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod{escaped}.slice"
            ),
            format!("{kind}/kubelet-kubepods-pod{escaped}.slice"),
            format!(
                "{kind}/kubelet-kubepods-besteffort.slice/kubelet-kubepods-besteffort-pod{escaped}.slice"
            ),
        ] {
            assert_eq!(pod_uid(&path).as_deref(), Some(UID), "{path}");
            let nested = format!("/system.slice/docker-{ID}.scope{path}");
            assert_eq!(pod_uid(&nested).as_deref(), Some(UID), "{nested}");
        }
    }

    #[test]
    fn a_static_pod_is_known_by_its_hash() {
        let hash = "6f1c2d9e0b7a4c3f8e5d1a2b3c4d5e6f";
        for path in [
            format!("/kubepods/burstable/pod{hash}"),
            format!("/kubepods.slice/kubepods-pod{hash}.slice"),
        ] {
            assert_eq!(pod_uid(&path).as_deref(), Some(hash));
        }
    }

    #[test]
    fn other_cgroups_are_not_pods() {
        for path in [
            "",
            "/kubepods",
            "/kubepods/pod",
            "/kubepods/burstable",
            "/burstable/pod1",
            "/system.slice/podman.service",
            "/machine.slice/machine-libpod_pod_1f.slice",
            "/kubepods.slice/kubepods-burstable.slice",
            &format!("/kubepods/pod{UID}/{ID}"),
        ] {
            assert_eq!(pod_uid(path), None, "{path}");
        }
    }

    #[test]
    fn a_cgroups_path_is_in_the_pod_only_below_that_pods_own_cgroup() {
        for (path, inside) in [
            ("/kubepods/burstable/poda-1/crio-c", true),
            ("kubepods-burstable-poda_1.slice:crio:c", true),
            ("/kubepods.slice/kubepods-poda_1.slice:cri-containerd:c", true),
            ("/kubepods/burstable/podb/c", false),
            ("/kubepods/poda-1/../c", false),
            ("system.slice:crio:c", false),
            ("/crio/crio-c", false),
        ] {
            assert_eq!(is_in_pod(path, "a-1"), inside, "{path}");
        }
    }

    #[test]
    fn containers_are_told_from_their_monitors() {
        for prefix in ["", "crio-", "cri-containerd-", "docker-"] {
            assert_eq!(container_id(&format!("{prefix}{ID}")), Some(ID));
            assert_eq!(container_id(&format!("{prefix}{ID}.scope")), Some(ID));
        }
        assert_eq!(container_id(&format!("crio-conmon-{ID}.scope")), None);
        assert_eq!(container_id("container"), None);
    }
}
