//! Kernel lockdown. Its confidentiality mode withholds `bpf_probe_read_kernel`, which the programs
//! need to identify callers. The verifier then reports only an unknown helper.

use std::fs;

pub(crate) const CAUSE: &str =
    "the kernel is in lockdown=confidentiality, so BPF programs may not read kernel memory";
pub(crate) const REMEDY: &str = "boot the node with lockdown=integrity instead; on Talos, put \
    -lockdown and lockdown=integrity in the image's extraKernelArgs";

/// Containers have no securityfs, so the second path reaches the node's.
const MODES: [&str; 2] =
    ["/sys/kernel/security/lockdown", "/proc/1/root/sys/kernel/security/lockdown"];

/// Without securityfs this reads the boot options, which a kernel may have ignored. So use it only
/// to explain a failure to load the programs, and never to predict one.
pub(crate) fn is_confidentiality() -> bool {
    let modes = MODES.iter().find_map(|path| fs::read_to_string(path).ok());
    says_confidentiality(modes.as_deref(), &fs::read_to_string("/proc/cmdline").unwrap_or_default())
}

/// Adds the cause and its remedy to a failure to load the programs, if the kernel is locked down.
pub(crate) fn explain(error: anyhow::Error) -> anyhow::Error {
    if is_confidentiality() { error.context(format!("{CAUSE}: {REMEDY}")) } else { error }
}

fn says_confidentiality(modes: Option<&str>, boot_options: &str) -> bool {
    match modes {
        Some(modes) => modes.contains("[confidentiality]"),
        None => boot_options.split_whitespace().any(|option| option == "lockdown=confidentiality"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_active_mode_decides_and_the_boot_options_only_without_it() {
        let booted = "quiet lockdown=confidentiality\n";
        assert!(says_confidentiality(Some("none integrity [confidentiality]\n"), ""));
        assert!(!says_confidentiality(Some("none [integrity] confidentiality\n"), booted));
        assert!(says_confidentiality(None, booted));
        assert!(!says_confidentiality(None, "quiet lockdown=integrity\n"));
    }
}
