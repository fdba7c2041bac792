//! A kernel in lockdown. Only a reboot ends that state, so the `vm` tier runs this test last.

use anyhow::{Context, Result, ensure};
use culvert_tests::{Lab, policy, run};
use serde_json::Value;

const SECURITYFS: &str = "/sys/kernel/security";

fn lock_down(lab: &Lab, mode: &str) -> Result<()> {
    ensure!(
        std::env::var_os("CULVERT_DISPOSABLE_KERNEL").is_some(),
        "this test locks the kernel down until it reboots: use `cargo xtask test vm`"
    );
    let script =
        format!("mountpoint -q $0 || mount -t securityfs none $0; echo {mode} >$0/lockdown");
    run(lab.on_node("sh")?.args(["-ec", &script, SECURITYFS]))?.success().map(drop)
}

/// The doctor's finding for one check.
fn doctor(lab: &Lab, check: &str) -> Result<Value> {
    let mut doctor = lab.on_node(culvert_tests::culvert_binary()?)?;
    doctor.args(["doctor", "--json", "--cgroup-root"]).arg(lab.cgroup_root().path());
    let output = run(doctor.env("CULVERT_HOST_ROOT", lab.dir()))?;
    let report: Value = serde_json::from_str(&output.stdout).context(output.stderr)?;
    let mut checks = report["checks"].as_array().into_iter().flatten();
    checks.find(|one| one["check"] == check).cloned().with_context(|| report.to_string())
}

#[test]
fn integrity_mode_works_and_confidentiality_mode_is_named_with_its_remedy() -> Result<()> {
    let lab = Lab::new()?;
    lock_down(&lab, "integrity")?;
    assert_eq!(doctor(&lab, "programs")?["health"], "ok");

    lock_down(&lab, "confidentiality")?;
    let finding = doctor(&lab, "lockdown")?;
    assert_eq!(finding["health"], "failed");
    assert!(finding["detail"].to_string().contains("lockdown=confidentiality"), "{finding}");
    assert!(finding["remedy"].to_string().contains("lockdown=integrity"), "{finding}");

    let agent = lab.agent(&policy::with(&[])).spawn()?;
    let said = agent.wait_for_readiness(503, "lockdown=confidentiality")?;
    assert!(said.contains("lockdown=integrity"), "{said}");
    Ok(())
}
