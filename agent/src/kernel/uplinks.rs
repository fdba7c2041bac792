//! The tunnel program on a sandbox's own interface, for a proxy outside the sandbox.
//!
//! It is verified when the first sandbox needs it, so that other nodes start without that cost.

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use aya::Ebpf;

use super::tc::{Chain, Filter, Program};
use crate::host::netns::Netns;

#[derive(Default)]
pub(crate) struct Uplinks {
    programs: Option<Result<[Program; 2]>>,
}

fn chain(index: u32, kind: Filter) -> Chain {
    let ingress = matches!(kind, Filter::TunnelIngress);
    Chain { index, ingress, pins: PathBuf::new(), tcx: false }
}

impl Uplinks {
    /// Attaches this agent's programs in place of an earlier one's. Returns false if both were attached.
    pub(super) fn attach(&mut self, ebpf: &mut Ebpf, netns: &Netns, index: u32) -> Result<bool> {
        let programs = self.programs.get_or_insert_with(|| {
            let mut load = || -> Result<_> {
                let ingress = Program::load(ebpf, Filter::TunnelIngress)?;
                Ok([ingress, Program::load(ebpf, Filter::TunnelEgress)?])
            };
            load().inspect_err(|error| tracing::warn!("shared proxies need the relay: {error:#}"))
        });
        let mut changed = false;
        for program in programs.as_ref().map_err(|error| anyhow!("{error}"))? {
            let chain = chain(index, program.kind);
            if !netns.enter(|| chain.programs())?.contains(&program.id) {
                netns.enter(|| chain.attach(program)).context("cannot attach to its interface")?;
                changed = true;
            }
        }
        Ok(changed)
    }

    /// Succeeds if the programs or the interface are not there.
    pub(crate) fn detach(netns: &Netns, index: u32) -> io::Result<()> {
        let mut both = [Filter::TunnelEgress, Filter::TunnelIngress].into_iter();
        netns.enter(|| both.try_for_each(|kind| chain(index, kind).remove(kind)))
    }
}
