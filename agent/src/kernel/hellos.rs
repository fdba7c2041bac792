//! The maps of the program that checks ClientHellos.

use std::io;
use std::os::fd::RawFd;

use anyhow::Result;
use culvert_ebpf::{HelloApproval, HelloCheck};

use super::Pins;
use super::sys::Map;
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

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
