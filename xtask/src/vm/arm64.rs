//! Runs `culvert doctor` on arm64 kernels, in guests that hold only the agent and busybox.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Kernel, initramfs};
use crate::architecture::Architecture;
use crate::cache::empty_dir;
use crate::process::{Run, announce, command};
use crate::setup::unpacked;
use crate::workspace;

pub static KERNELS: [Kernel; 2] = [
    Kernel { series: "6.1", suite: "bookworm", architecture: Architecture::ARM64 },
    Kernel { series: "6.12", suite: "trixie", architecture: Architecture::ARM64 },
];

/// The modules that the agent would have the kernel load on demand.
const MODULES: [&str; 4] = ["tcp_diag", "udp_diag", "sch_ingress", "cls_bpf"];
const CHECKS: [&str; 3] = ["programs", "socket abort", "self-test"];

/// Fails unless the arm64 program `agent` passes its self-test on `kernel`.
pub fn doctor(kernel: &Kernel, agent: &Path) -> Result<()> {
    let work = empty_dir(workspace::target_dir()?.join(format!("vm-arm64-{}", kernel.series)))?;
    let kernel = kernel.fetch()?;
    let root = initramfs::begin(&kernel, include_str!("arm64.sh"), &MODULES, &work)?;
    fs::copy(agent, root.join("culvert"))?;

    announce(format_args!("booting Linux {} under emulation", kernel.release));
    let mut qemu = command!("timeout", "--foreground", "--kill-after=5s", "30m");
    qemu.arg(unpacked::locate("qemu-system-aarch64"));
    qemu.args(
        "-machine virt -cpu cortex-a72 -m 1G -nodefaults -no-reboot -display none".split(' '),
    );
    qemu.arg("-kernel").arg(kernel.image()).arg("-initrd").arg(initramfs::pack(&root)?);
    qemu.args(["-append", "console=ttyAMA0 panic=-1 quiet cryptomgr.notests mitigations=off"]);
    let console = qemu.args(["-serial", "stdio"]).stdin(Stdio::null()).read()?;
    judge(&console).with_context(|| format!("Linux {} printed:\n{console}", kernel.release))
}

fn judge(console: &str) -> Result<()> {
    let [_, report, end] = console.split("@report@").collect::<Vec<_>>()[..] else {
        anyhow::bail!("the guest stopped early");
    };
    let report: Value = serde_json::from_str(report).context("the doctor gave no report")?;
    let findings = report["checks"].as_array().context("the report has no checks")?;
    for finding in findings {
        let [health, check, detail] =
            ["health", "check", "detail"].map(|key| finding[key].as_str().unwrap_or_default());
        println!("{health:8} {check}: {detail}");
    }
    for check in CHECKS {
        let is_ok = |finding: &Value| finding["check"] == check && finding["health"] == "ok";
        ensure!(findings.iter().any(is_ok), "the check `{check}` did not pass");
    }
    ensure!(end.starts_with("aarch64 0"), "the doctor failed, or the guest is not arm64");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_self_test_that_was_not_run_is_a_failure() {
        let console = |self_test| {
            let health = |check| if check == "self-test" { self_test } else { "ok" };
            let checks =
                CHECKS.map(|check| serde_json::json!({"check": check, "health": health(check)}));
            format!("boot\n@report@{}@report@aarch64 0\n", serde_json::json!({"checks": checks}))
        };
        assert!(judge(&console("ok")).is_ok());
        assert!(judge(&console("warning")).is_err() && judge("Kernel panic").is_err());
    }
}
