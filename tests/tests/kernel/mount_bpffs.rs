//! `culvert mount-bpffs`, on a stand-in node: a shell that is PID 1 of its own namespaces.

use anyhow::Result;
use culvert_tests::{Lab, Output, culvert_binary, run};

/// Defines `pod`, which runs the command as the chart does: in another mount namespace, and with
/// only the capabilities in `$caps`. `mounts` counts the node's BPF file systems at `$dir`.
const PRELUDE: &str = r#"
dir=$1 caps=+sys_admin,+sys_chroot,+sys_ptrace
mkdir "$dir"
pod() { unshare --mount setpriv --bounding-set=-all,$caps "$0" mount-bpffs "$@"; }
mounts() { grep -c " $dir bpf " /proc/1/mounts || true; }
"#;

fn on_a_node(script: &str) -> Result<Output> {
    let lab = Lab::new()?;
    let mut node = lab.on_node("unshare")?;
    node.args(["--pid", "--fork", "--mount-proc", "sh", "-ec", &format!("{PRELUDE}{script}")]);
    run(node.arg(culvert_binary()?).arg(lab.dir().join("pins")))
}

#[test]
fn the_mount_outlives_the_pod_and_is_made_once() -> Result<()> {
    let script = r#"mounts; for _ in 1 2 3 4; do pod "$dir" & done; wait; mounts
        mkdir "$dir/kept"; pod "$dir"; mounts; rmdir "$dir/kept"; stat -c %a "$dir""#;
    assert_eq!(on_a_node(script)?.success()?, "0\n1\n1\n1700\n");
    Ok(())
}

#[test]
fn a_pod_that_already_has_a_bpffs_leaves_the_node_alone() -> Result<()> {
    let script = r#"mkdir "$dir.own"; mount -t bpf bpf "$dir.own"
        pod --unless-mounted="$dir.own" "$dir"; mounts; pod --unless-mounted=/ "$dir"; mounts"#;
    assert_eq!(on_a_node(script)?.success()?, "0\n1\n");
    Ok(())
}

#[test]
fn a_failure_names_its_cause_and_mounts_nothing() -> Result<()> {
    for (script, cause) in [
        (r#"touch "$dir/file"; pod "$dir" || mounts"#, "the folder is not empty"),
        (r#"pod "$dir/missing" || mounts"#, "missing: No such file"),
        (r#"caps=+sys_admin,+sys_ptrace; pod "$dir" || mounts"#, "SYS_CHROOT"),
    ] {
        let output = on_a_node(script)?;
        assert!(output.stderr.contains(cause), "{}", output.stderr);
        assert_eq!(output.stdout, "0\n");
    }
    Ok(())
}
