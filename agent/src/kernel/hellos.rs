//! The program that checks ClientHellos, and its maps.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::CgroupSkb;
use culvert_ebpf::{HelloApproval, HelloCheck};

use super::Pins;
use super::sys::Map;
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

/// The program is attached nowhere. The backstop calls it through a pinned map, which also keeps it
/// loaded while no agent runs.
pub(crate) struct HelloProgram {
    slot: Map<u32, RawFd>,
    /// It is verified only once a policy uses `tls`.
    is_loaded: Option<bool>,
}

impl HelloProgram {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        Ok(Self { slot: Map::open(&pins.map("HELLO_PROGRAM"))?, is_loaded: None })
    }

    /// Puts this agent's program in place of an earlier one's. Returns false if the kernel refuses it.
    pub(super) fn ensure(&mut self, ebpf: &mut Ebpf) -> bool {
        let mut load = || -> Result<()> {
            let program =
                ebpf.program_mut("check_hello").context("the object has no such program")?;
            let program: &mut CgroupSkb = program.try_into()?;
            program.load()?;
            Ok(self.slot.insert(&0, &program.fd()?.as_fd().as_raw_fd())?)
        };
        let warn = |error: &_| tracing::warn!("the relay will check every ClientHello: {error:#}");
        *self.is_loaded.get_or_insert_with(|| load().inspect_err(warn).is_ok())
    }
}

pub(crate) struct HelloMaps {
    checks: Map<RawFd, HelloCheck>,
    approvals: Map<HelloApproval, u32>,
}

impl HelloMaps {
    pub(super) fn open(pins: &Pins) -> Result<Self> {
        let (checks, approvals) = (pins.map("HELLOS"), pins.map("HELLO_APPROVALS"));
        Ok(Self { checks: Map::open(&checks)?, approvals: Map::open(&approvals)? })
    }

    pub(crate) fn approve(&self, approval: &HelloApproval) -> io::Result<()> {
        self.approvals.insert(approval, &1)
    }

    /// An item for each TCP socket in `netns`, which is `None` unless the sandbox has a check on it.
    pub(crate) fn checks(
        &self,
        netns: &Netns,
        sandbox: CgroupId,
    ) -> io::Result<impl Iterator<Item = io::Result<Option<HelloCheck>>> + use<>> {
        let is_own = move |check: &HelloCheck| check.flow.sandbox == sandbox.0;
        let sockets = sockets::with_storage(netns, &self.checks)?;
        Ok(sockets.map(move |socket| Ok(socket?.1.filter(is_own))))
    }
}
