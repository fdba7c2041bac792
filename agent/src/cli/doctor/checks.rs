//! Whether this machine can run Culvert. Each feature is tried, since a version number says little
//! about a kernel with backports.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde::Serialize;

use super::kernel;
use crate::host::cgroup;
use crate::host::process::Process;
use crate::kernel::Pins;
use crate::model::capability;
use crate::source::kubernetes::{self, probe_cri, probe_nri};

/// The inode number that the kernel gives to its first PID namespace.
const INITIAL_PID_NAMESPACE: u64 = 0xEFFF_FFFC;
const NEEDED: [&str; 4] = ["DAC_READ_SEARCH", "NET_ADMIN", "SYS_ADMIN", "SYS_PTRACE"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Health {
    Ok,
    /// The check does not apply here, or could not be run.
    Skipped,
    /// Culvert works, but without one of its features or protections.
    Warning,
    Failed,
}

#[derive(Debug, Serialize)]
pub(crate) struct Finding {
    pub check: &'static str,
    pub health: Health,
    pub detail: String,
    /// This is absent if the check passed, or if `detail` already says what to do.
    pub remedy: Option<&'static str>,
}

impl Finding {
    /// Turns a check's result into a finding. An error gets the health `otherwise`.
    pub(crate) fn of(
        check: &'static str,
        result: anyhow::Result<impl Display>,
        otherwise: Health,
    ) -> Self {
        match result {
            Ok(detail) => Self::new(check, Health::Ok, detail),
            Err(error) => Self::new(check, otherwise, format!("{error:#}")),
        }
    }

    pub(crate) fn new(check: &'static str, health: Health, detail: impl Display) -> Self {
        Self { check, health, detail: detail.to_string(), remedy: None }
    }

    pub(crate) fn with_remedy(self, remedy: &'static str) -> Self {
        Self { remedy: (self.health != Health::Ok).then_some(remedy), ..self }
    }
}

/// Runs every check. The calling process must have only one thread, and is left in a network
/// namespace of its own.
pub(crate) fn examine(
    cgroup_root: &Path,
    pin_dir: &Path,
    options: &kubernetes::Options,
) -> Vec<Finding> {
    let privileges = Finding::of("privileges", privileges(), Health::Failed);
    let privileged = privileges.health == Health::Ok;
    let cgroups = cgroup::find_root(cgroup_root).map(|root| root.display().to_string());
    let mut findings = vec![
        privileges.with_remedy("run it as root, or add these to the container's capabilities"),
        Finding::of("processes", processes(), Health::Warning)
            .with_remedy("use hostPID: true or --pid=host, unless the node is itself a container"),
        Finding::of("cgroups", cgroups, Health::Failed),
        Finding::of("bpffs", Pins::check(pin_dir).map(|_| pin_dir.display()), Health::Failed),
    ];
    findings.extend(runtime(options));
    if privileged {
        findings.extend(kernel::examine(cgroup_root));
    } else {
        findings.push(Finding::new("kernel", Health::Skipped, "trying it needs privileges"));
    }
    findings
}

fn privileges() -> anyhow::Result<String> {
    let own = Process::find(std::process::id()).and_then(Process::status);
    let lacking = capability::mask(NEEDED) & !own.map_or(0, |status| status.permitted);
    anyhow::ensure!(lacking == 0, "this process lacks {}", capability::names(lacking).join(", "));
    Ok(NEEDED.join(", "))
}

fn processes() -> anyhow::Result<&'static str> {
    let is_initial = std::fs::metadata("/proc/self/ns/pid")?.ino() == INITIAL_PID_NAMESPACE;
    anyhow::ensure!(
        is_initial,
        "this is a nested PID namespace, so only sandboxes within it are seen"
    );
    Ok("every process is visible")
}

fn runtime(options: &kubernetes::Options) -> Vec<Finding> {
    let probes = async { (probe_cri(options).await, probe_nri(options).await) };
    let (cri, nri) = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime.block_on(probes),
        Err(error) => return vec![Finding::new("runtime", Health::Failed, error)],
    };
    let is_node = options.node_name.is_some() || options.cri_socket.is_some();
    if cri.is_err() && !is_node {
        let detail = "no CRI socket answers, which matters only on a Kubernetes node";
        return vec![Finding::new("runtime", Health::Skipped, detail)];
    }
    vec![
        Finding::of("runtime", cri, Health::Failed)
            .with_remedy("name the runtime's socket with --cri-socket"),
        Finding::of("nri", nri, Health::Warning).with_remedy(
            "turn NRI on in the runtime, or start each sandbox with `culvert gate`; \
             otherwise a pod can dial before it is enforced",
        ),
    ]
}
