//! The programs on a sandbox's loopback, which open tunnels and answer DNS.
//!
//! They are classic tc filters on every kernel. A filter needs no pin, is removed with its namespace,
//! and attaches without the RCU grace period that tcx waits for.

use std::collections::{HashMap, HashSet};
use std::io;

use anyhow::{Context, Result, anyhow};
use aya::Ebpf;

use super::tc::{Filter, LOOPBACK, Program};
use crate::host::netns::Netns;
use crate::host::sockets;
use crate::model::CgroupId;

pub(crate) struct Loopbacks {
    /// A network namespace gets one more of these for each sandbox in it.
    kinds: &'static [Filter],
    /// If the kernel refused one, the agent does their work.
    programs: Result<Vec<Program>>,
    /// The sandboxes that need them, by the cookie of their network namespace.
    users: HashMap<u64, HashSet<CgroupId>>,
}

impl Loopbacks {
    pub(super) fn load(ebpf: &mut Ebpf, kinds: &'static [Filter], otherwise: &str) -> Self {
        let programs: Result<_> = kinds.iter().map(|kind| Program::load(ebpf, *kind)).collect();
        if let Err(error) = &programs {
            tracing::warn!("every {otherwise}: {error:#}");
        }
        Self { kinds, programs, users: HashMap::new() }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.programs.is_ok()
    }

    /// Attaches this agent's programs in place of an earlier one's, or with `on` unset detaches them.
    /// Returns true if it attached any.
    pub(crate) fn set(
        &mut self,
        netns: &Netns,
        cookie: u64,
        id: CgroupId,
        on: bool,
    ) -> Result<bool> {
        if !on {
            return Ok(self.detach(netns, cookie, id).map(|()| false)?);
        }
        let programs = self.programs.as_ref().map_err(|error| anyhow!("{error}"))?;
        let users = self.users.entry(cookie).or_default();
        users.insert(id);
        let attached = netns.enter(|| LOOPBACK.programs())?;
        let wanted = programs.iter().take(users.len());
        let missing: Vec<_> = wanted.filter(|program| !attached.contains(&program.id)).collect();
        for program in &missing {
            if matches!(program.kind, Filter::Tunnel) {
                sockets::check_abort(netns).context("the kernel cannot abort sockets")?;
            }
            netns.enter(|| LOOPBACK.attach(program)).context("cannot attach to its loopback")?;
        }
        Ok(!missing.is_empty())
    }

    /// Detaches what no other sandbox in the namespace needs.
    pub(crate) fn detach(&mut self, netns: &Netns, cookie: u64, id: CgroupId) -> io::Result<()> {
        let mut users = self.users.remove(&cookie).unwrap_or_default();
        users.remove(&id);
        let unused = self.kinds.get(users.len()..).unwrap_or_default();
        if !users.is_empty() {
            self.users.insert(cookie, users);
        }
        netns.enter(|| unused.iter().try_for_each(|kind| LOOPBACK.remove(*kind)))
    }
}
