//! Gives a fenced sandbox its gateway, and serves it there.

use std::sync::Arc;

use anyhow::Result;
use bytemuck::Zeroable;
use culvert_ebpf::{InterfaceKey, Listeners};

use super::{Attached, Context, Depth, Target};
use crate::host;
use crate::host::netns::Netns;
use crate::serve::Serving;
use crate::serve::dns::cache::clock;
use crate::serve::gateway::{self, Gateway};

impl Attached {
    /// A gateway that cannot be joined to its sandbox is given up, and the next pass makes another.
    pub(super) fn serve_in_gateway(&mut self, cx: &mut Context, depth: Depth) -> Result<()> {
        let (Some(veth), Some(own), Some(network)) =
            (self.plan.gateway, &self.observed.netns, &self.observed.network)
        else {
            return Ok(());
        };
        if self.serving.is_some() && depth == Depth::Rules {
            return Ok(());
        }
        cx.datapath.prepare_gateway(self.sandbox.id)?;
        if depth == Depth::Resync {
            cx.node.maps.gateway_flows.expire(self.sandbox.id, clock())?;
        }
        let outer = match &self.target {
            Target::Cgroup(_) => Arc::new(Netns::home()?),
            Target::Link(link) => Arc::clone(&link.netns),
        };
        let link = InterfaceKey { netns: outer.cookie()?, index: veth.index.into() };
        let mut serving = match self.serving.take().filter(|one| one.service.gateway == Some(link))
        {
            Some(serving) => serving,
            None => {
                let handed_over = gateway::handed_over(&cx.node, self.sandbox.id);
                let netns =
                    handed_over.map_or_else(|| host::gateway::create(&outer, veth.mtu), Ok)?;
                let gateway = Some(Gateway { netns: netns.into(), link });
                let ports = Listeners::zeroed();
                Serving::start(&cx.node, &self.sandbox, Arc::clone(own), ports, gateway)?
            }
        };
        cx.datapath.connect_gateway(&serving.service.netns, (&outer, link), self.addresses())?;
        serving.cookie = network.cookie;
        self.serving = Some(serving);
        Ok(())
    }
}
