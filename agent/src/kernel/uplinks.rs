//! The tunnel program on a sandbox's own interface, for a proxy outside the sandbox.

use std::io;

use anyhow::{Context, Result};
use aya::Ebpf;

use super::tc::{Chain, Filter, OnDemand};
use crate::host::netns::Netns;

#[derive(Default)]
pub(crate) struct Uplinks(OnDemand);

fn chain(index: u32, kind: Filter) -> Chain {
    Chain::classic(index, matches!(kind, Filter::TunnelIngress))
}

impl Uplinks {
    /// Attaches this agent's programs in place of an earlier one's. Returns false if both were attached.
    pub(super) fn attach(&mut self, ebpf: &mut Ebpf, netns: &Netns, index: u32) -> Result<bool> {
        let mut changed = false;
        for program in self.0.get(ebpf, [Filter::TunnelIngress, Filter::TunnelEgress])? {
            let attached = netns.enter(|| chain(index, program.kind).ensure(program));
            changed |= attached.context("cannot attach to its interface")?;
        }
        Ok(changed)
    }

    /// Succeeds if the programs or the interface are not there.
    pub(crate) fn detach(netns: &Netns, index: u32) -> io::Result<()> {
        let mut both = [Filter::TunnelEgress, Filter::TunnelIngress].into_iter();
        netns.enter(|| both.try_for_each(|kind| chain(index, kind).remove(kind)))
    }
}
