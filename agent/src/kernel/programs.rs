//! Having the kernel verify a program.

use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result, anyhow, bail};
use aya::Ebpf;
use aya::programs::Program;

use super::sys::Map;

/// Returns the program's descriptor and its id.
pub(super) fn load(ebpf: &mut Ebpf, name: &str) -> Result<(OwnedFd, u32)> {
    let mut load = || {
        let program = ebpf.program_mut(name).context("the object has no such program")?;
        match program {
            Program::CgroupSkb(program) => program.load()?,
            Program::CgroupSock(program) => program.load()?,
            Program::CgroupSockAddr(program) => program.load()?,
            Program::SockOps(program) => program.load()?,
            Program::SchedClassifier(program) => program.load()?,
            _ => bail!("it is neither a cgroup program nor a tc program"),
        }
        Ok((program.fd()?.as_fd().try_clone_to_owned()?, program.info()?.id()))
    };
    load().with_context(|| format!("the kernel refused the program `{name}`"))
}

/// A program that is attached nowhere, and is verified when a sandbox first needs it. Another program
/// calls it through a pinned map, which also keeps it loaded while no agent runs.
pub(super) struct TailCall(Map<u32, RawFd>, Option<Result<()>>);

impl TailCall {
    pub(super) fn new(slot: Map<u32, RawFd>) -> Self {
        Self(slot, None)
    }

    /// Puts this agent's program in place of an earlier one's, once. A failure is logged after `effect`.
    pub(super) fn ensure(&mut self, ebpf: &mut Ebpf, name: &str, effect: &str) -> Result<()> {
        let mut put = || Ok(self.0.insert(&0, &load(ebpf, name)?.0.as_raw_fd())?);
        let warn = |error: &anyhow::Error| tracing::warn!("{effect}: {error:#}");
        let loaded = self.1.get_or_insert_with(|| put().inspect_err(warn));
        loaded.as_ref().copied().map_err(|error| anyhow!("{error}"))
    }
}
