//! The flags for folders that several commands share.

use std::path::PathBuf;

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct StateDir {
    /// The folder for the agent's state and its control socket
    #[arg(long, env = "CULVERT_STATE_DIR", value_name = "DIR", default_value = "/var/lib/culvert")]
    pub state_dir: PathBuf,
}

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct PinDir {
    /// The folder on a BPF file system where links and maps outlive the agent
    #[arg(long, env = "CULVERT_PIN_DIR", value_name = "DIR")]
    #[arg(default_value = "/sys/fs/bpf/culvert")]
    pub pin_dir: PathBuf,
}

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct CgroupRoot {
    /// The cgroup v2 tree. On a hybrid host, `unified` below it is found by itself
    #[arg(long, env = "CULVERT_CGROUP_ROOT", value_name = "DIR", default_value = "/sys/fs/cgroup")]
    pub cgroup_root: PathBuf,
}

#[derive(Clone, Debug, clap::Args)]
pub(crate) struct CredentialsDir {
    /// The folder with the files that proxy.credentials names, each of which holds user:password
    #[arg(long, env = "CULVERT_CREDENTIALS_DIR", value_name = "DIR")]
    #[arg(default_value = "/etc/culvert/credentials")]
    pub credentials_dir: PathBuf,
}
