//! A container's OCI runtime configuration.

use std::path::Path;

use anyhow::Result;
use serde_json::{Value, json};

use super::{ContainerBuilder, rootfs};
use crate::Namespace;

/// Without a `network` to join, runc makes one, which a new user namespace then owns.
pub(super) fn render(
    container: &ContainerBuilder,
    bundle: &Path,
    command_line: &[String],
    network: Option<&Namespace>,
) -> Result<Value> {
    let mut namespaces = ["pid", "ipc", "uts", "mount"].map(|kind| json!({"type": kind})).to_vec();
    namespaces.push(json!({"type": "network", "path": network.map(Namespace::path)}));
    if !container.id_map.is_empty() {
        namespaces.push(json!({"type": "user"}));
    }
    let ranges = container.id_map.iter();
    let id_map: Vec<_> = ranges
        .map(|range| json!({"containerID": range.inside, "hostID": range.host, "size": range.size}))
        .collect();
    let capabilities = &container.capabilities;
    Ok(json!({
        "ociVersion": "1.0.2",
        "hostname": "sandbox",
        "root": {"path": container.lab.dir().join("rootfs"), "readonly": true},
        "process": {
            "args": command_line,
            "cwd": "/tmp",
            "env": ["PATH=/lab:/usr/local/bin:/usr/bin:/usr/sbin", "HOME=/tmp"],
            "user": {"uid": container.uid, "gid": container.uid},
            "noNewPrivileges": true,
            "capabilities": {
                "bounding": capabilities,
                "effective": capabilities,
                "permitted": capabilities,
                "inheritable": capabilities,
                "ambient": capabilities,
            },
        },
        "mounts": mounts(container, bundle)?,
        "linux": {
            "cgroupsPath": format!("/sandboxes/{}", container.name),
            "namespaces": namespaces,
            "uidMappings": id_map,
            "gidMappings": id_map,
        },
    }))
}

fn mounts(container: &ContainerBuilder, bundle: &Path) -> Result<Vec<Value>> {
    let new = |kind: &str, target: &str, options: &[&str]| json!({"type": kind, "source": kind, "destination": target, "options": options});
    let bind = |source: &Path, target: &Path, writable: bool| {
        let options = ["rbind", if writable { "rw" } else { "ro" }];
        json!({"type": "bind", "source": source, "destination": target, "options": options})
    };
    let resolv_conf = bundle.join("resolv.conf");
    let mut mounts = vec![
        new("proc", "/proc", &[]),
        new("tmpfs", "/dev", &["mode=755"]),
        new("tmpfs", "/dev/shm", &["mode=1777"]),
        new("tmpfs", "/tmp", &["mode=1777"]),
        bind(&container.lab.shared(), "/shared".as_ref(), true),
        bind(&resolv_conf, "/etc/resolv.conf".as_ref(), container.owns_resolv_conf),
    ];
    mounts.extend(rootfs::host_paths()?.iter().map(|path| bind(path, path, false)));
    Ok(mounts)
}
