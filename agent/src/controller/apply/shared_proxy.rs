//! Reads what a sandbox's proxy settings depend on, and gives the result to the kernel.

use std::net::SocketAddr;

use anyhow::{Context as _, Result};
use bytemuck::Zeroable;
use culvert_ebpf::{Config, NO_TUNNELS, SharedProxy, flag};

use super::{Attached, Context, Depth};
use crate::controller::plan::TunnelPlan;
use crate::decide::Rules;
use crate::host::folder;
use crate::host::process::Process;
use crate::model::Workload;
use crate::model::status::SharedProxyStatus;
use crate::policy::ProxyAddress;
use crate::serve::dns::proxy_name;

impl Attached {
    pub(super) fn read_proxy(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        rules: &Rules,
        depth: Depth,
    ) {
        let settings = &rules.effective.proxy;
        // An earlier agent's answer serves until this agent has its own.
        self.proxy_inputs.found = self.sandbox.proxy_name.found(settings, |question| {
            let stored = cx.node.maps.shared_proxy(self.sandbox.id).ok()??;
            (stored.question == question).then(|| stored.address.into())
        });
        let is_new = self.proxy_inputs.credentials.is_none();
        self.proxy_inputs.credentials =
            settings.credentials.as_deref().map(|name| cx.credentials.get(name));
        if settings.credentials.is_none() {
            self.proxy_inputs.eavesdropper = None;
        } else if is_new || depth > Depth::Rules {
            self.proxy_inputs.eavesdropper = self.eavesdropper(workload);
        }
    }

    fn eavesdropper(&self, workload: &Workload) -> Option<&'static str> {
        // A gateway's connections are in none of the sandbox's namespaces.
        let cgroup = self.target.cgroup().filter(|_| self.plan.gateway.is_none())?;
        let netns = self.observed.netns.as_deref().filter(|netns| !netns.is_the_nodes())?;
        if netns.has_packet_socket() {
            return Some("its network namespace holds a packet socket");
        }
        // Only a pod's own containers join its namespace, and those are all inspected.
        if workload.is_pod() {
            return None;
        }
        // The node's processes are trusted. A runtime's are briefly outside the cgroup, too.
        let pidns = |pid| Process { pid, started: 0 }.namespace("pid");
        let (node, containers) = (pidns(std::process::id()), &self.observed.containers);
        let is_foreign = |pid: &u32| {
            netns.is(format!("/proc/{pid}/ns/net").as_ref())
                && pidns(*pid).is_some_and(|its| {
                    Some(its) != node && containers.iter().all(|one| one.pidns != Some(its))
                })
                && !cgroup.processes().pids.contains(pid)
        };
        let is_shared = folder::numbered("/proc".as_ref(), "").iter().any(is_foreign);
        is_shared.then_some("another container shares its network namespace")
    }

    /// Whether its connections carry credentials now.
    pub(crate) fn sends_credentials(&self) -> bool {
        matches!(self.proxy_inputs.credentials, Some(Ok(_))) && self.plan.proxy.withheld.is_none()
    }

    pub(super) fn proxy_status(&self, rules: &Rules) -> Option<SharedProxyStatus> {
        let (settings, access) = (&rules.effective.proxy, &self.plan.proxy);
        let is_used = settings.redirect && access.obstacle().is_none();
        (!access.is_inside && self.plan.is_served()).then(|| SharedProxyStatus {
            address: settings.address.to_string(),
            in_use: access.addresses.first().copied(),
            sends_credentials: is_used && self.sends_credentials(),
            identifies: is_used && settings.identify,
        })
    }

    /// Completes the proxy's part of `config`, and stores what the kernel's requests need.
    pub(super) fn configure_proxy(
        &mut self,
        cx: &Context,
        rules: &Rules,
        config: &mut Config,
    ) -> Result<()> {
        let (settings, access) = (&rules.effective.proxy, &self.plan.proxy);
        let address: Option<SocketAddr> = access.addresses.first().copied();
        config.proxy.address = address.map_or(config.proxy.address, Into::into);
        config.proxy.interface = self.tunnels.interface(config.netns);
        if settings.identify && access.is_inside {
            config.flags |= flag::IDENTIFY_INSIDE;
        }
        let by_kernel =
            matches!(self.plan.tunnels, TunnelPlan::Kernel(Some(_)) | TunnelPlan::Fence);
        let is_needed = by_kernel || matches!(settings.address, ProxyAddress::Name(..));
        let wanted = address.filter(|_| is_needed).map(|address| {
            let (address, question) = (address.into(), proxy_name::question(settings));
            let mut stored = SharedProxy { address, question, ..SharedProxy::zeroed() };
            let headers = if by_kernel { access.headers.expose().as_bytes() } else { &[] };
            stored.headers.length = if by_kernel { headers.len() as u32 } else { NO_TUNNELS };
            stored.headers.text[..headers.len()].copy_from_slice(headers);
            stored
        });
        let maps = &cx.node.maps;
        if maps.shared_proxy(self.sandbox.id)? != wanted {
            let written = maps.set_shared_proxy(self.sandbox.id, wanted.as_ref());
            written.context("cannot write its proxy's settings")?;
        }
        Ok(())
    }
}
