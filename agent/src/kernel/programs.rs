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

/// Programs that are attached nowhere, and are verified when a sandbox first needs them. Others call
/// them through a pinned map, which also keeps them loaded while no agent runs.
pub(super) struct TailCalls(Map<u32, RawFd>, Option<Result<()>>);

impl TailCalls {
    pub(super) fn new(slots: Map<u32, RawFd>) -> Self {
        Self(slots, None)
    }

    /// Puts this agent's programs in the slots of an earlier one's, once. A failure is logged after
    /// `effect`.
    pub(super) fn ensure(
        &mut self,
        ebpf: &mut Ebpf,
        programs: &[(u32, &str)],
        effect: &str,
    ) -> Result<()> {
        let put = |(slot, name): &(u32, &str)| {
            Ok(self.0.insert(slot, &load(ebpf, name)?.0.as_raw_fd())?)
        };
        let warn = |error: &anyhow::Error| tracing::warn!("{effect}: {error:#}");
        let loaded =
            self.1.get_or_insert_with(|| programs.iter().try_for_each(put).inspect_err(warn));
        loaded.as_ref().copied().map_err(|error| anyhow!("{error}"))
    }
}
