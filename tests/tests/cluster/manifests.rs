//! The manifests against the schemas of the newest Kubernetes, which is much newer than the test node.

use std::fs;
use std::process::Command;

use anyhow::{Result, ensure};
use culvert_tests::cluster::tools;

use crate::support::CHART;

fn tool(name: &str, args: &[&str]) -> Result<String> {
    let output = Command::new(tools()?.join("bin").join(name)).args(args).output()?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(String::from_utf8);
    ensure!(output.status.success(), "{name} failed: {}{}", stdout?, stderr?);
    Ok(stdout?)
}

fn render(args: &[&str]) -> Result<String> {
    tool("helm", &[&["template", "egress", CHART], args].concat())
}

fn validate(manifest: &str) -> Result<()> {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile()?;
    fs::write(&file, manifest)?;
    let report = tool("kubernetes-validate", &["--strict", &file.path().to_string_lossy()])?;
    ensure!(report.contains("daemonset/") && !report.contains("ERROR"), "{report}");
    Ok(())
}

#[test]
fn the_plain_manifests_are_valid_and_a_misspelt_field_is_not() -> Result<()> {
    for file in ["culvert.yaml", "cleanup.yaml"] {
        let manifest = fs::read_to_string(format!("{CHART}/../{file}"))?;
        validate(&manifest)?;
        assert!(validate(&manifest.replace("hostPID", "hostPid")).is_err());
    }
    Ok(())
}

#[test]
fn the_chart_is_valid_with_every_option_set() -> Result<()> {
    let values = "--set=podMonitor.enabled=true,podMonitor.labels.team=a,image.digest=sha256:0,\
        image.pullSecrets[0].name=a,runtime.criSocket=/a,runtime.nri.enabled=false,policies[0].kind=a,\
        listen.address=127.0.0.1,extraArgs[0]=a,extraEnv[0].name=A,podLabels.a=b,podAnnotations.a=b";
    let manifest = render(&[values, "--api-versions=security.openshift.io/v1"])?;
    assert!(
        manifest.contains("kind: SecurityContextConstraints") && manifest.contains("maxSurge: 1")
    );
    validate(&manifest)
}

#[test]
fn a_stopping_agent_waits_only_where_a_successor_can_start_beside_it() -> Result<()> {
    for (args, waits) in [
        (&["--kube-version=1.22.0"][..], true),
        (&["--kube-version=1.21.0"], false),
        (&["--set=updateStrategy.rollingUpdate.maxSurge=10%"], true),
        (&["--set=updateStrategy.rollingUpdate.maxSurge=0"], false),
        (&["--set=updateStrategy.type=OnDelete"], false),
    ] {
        assert_eq!(render(args)?.contains("CULVERT_AWAIT_SUCCESSOR"), waits, "{args:?}");
    }
    Ok(())
}

#[test]
fn a_misspelt_value_is_refused() {
    assert!(
        render(&["--set=runtime.nri.enable=false"]).unwrap_err().to_string().contains("enable")
    );
}
