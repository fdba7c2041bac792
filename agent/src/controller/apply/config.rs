//! Writes a sandbox's settings: its view for the relay and DNS, and its configuration for the kernel.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context as _, Result};
use bytemuck::Zeroable;
use culvert_ebpf::{Config, Listeners, flag};

use super::{Attached, Context, Proxy};
use crate::decide::{self, Placement, Rules};
use crate::host::netns::is_link_local;
use crate::host::process::Process;
use crate::model::{Subject, Workload};
use crate::serve::named;
use crate::serve::sandbox::View;

impl Attached {
    /// Writes the settings for the plan and for what is attached so far, and returns the kernel's.
    pub(super) fn configure(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        rules: &Arc<Rules>,
    ) -> Result<Config> {
        let current = self.target.config(cx, self.sandbox.id)?.unwrap_or_else(Config::zeroed);
        let mut config = self.compile(rules, &current);
        config.listeners.dns_key = self.dns.key(&self.plan.dns, &config);
        config.tunnel_key = self.tunnels.key(&self.plan.tunnels, &config);
        self.configure_proxy(cx, rules, &mut config)?;
        // A fence holds every SYN-ACK back, and needs no flag for that.
        if rules.effective.proxy.confirm && config.tunnel_key != 0 && self.plan.gateway.is_none() {
            config.flags |= flag::CONFIRM;
        }
        if config.has(flag::CONFIRM) || current.has(flag::CONFIRM) {
            self.sandbox.tunnels.has_confirmed.store(true, Ordering::Relaxed);
        }

        // The kernel may have recognised the awaited proxy since the observation.
        let claim = Process { pid: current.proxy.pid, started: current.proxy.started };
        let awaiting = config.has(flag::AWAIT_PROXY) && current.has(flag::AWAIT_PROXY);
        if awaiting && config.proxy.cgroup == current.proxy.cgroup && claim.is_alive() {
            (config.proxy.pid, config.proxy.started) = (claim.pid, claim.started);
        }
        config.generation = current.generation;
        let is_changed = config != current;
        if is_changed {
            if self.written.is_some_and(|ours| !ours.has(flag::AWAIT_PROXY) && ours != current) {
                cx.node.metrics.repairs.inc();
            }
            // A counter would start again after a release, and match sockets from before it.
            config.generation = rand::random_range(1..=u32::MAX);
        }
        // The view comes first, so that every event finds the rules that it names.
        let is_new = self.sandbox.view().generation != config.generation;
        self.publish(workload, rules, &config, current.generation);
        let service = self.serving.as_ref().map(|serving| &serving.service);
        // Names and open connections are made ready first, so that neither notices the switch.
        if let Some(service) = service.filter(|_| is_new) {
            named::rewrite(service);
        }
        if is_changed {
            if let Some(service) =
                service.filter(|_| current.has(flag::NAMES) || config.has(flag::NAMES))
            {
                named::judge_open(service);
            }
            self.target.configure(cx, &config).context("cannot write its configuration")?;
        }
        Ok(*self.written.insert(config))
    }

    fn compile(&self, rules: &Rules, current: &Config) -> Config {
        let (plan, network) = (&self.plan, self.observed.network.as_ref());
        let executable = rules.effective.proxy.executable.as_deref();
        let place = Placement {
            sandbox: self.sandbox.id,
            slot: self.sandbox.counters.index(),
            ruleset: self.ruleset.as_ref().map_or(0, |set| set.id),
            // The last namespace stays on record, in case the next process joins the same one.
            netns: network.map_or(current.netns, |network| network.cookie),
            listeners: self.serving.as_ref().map_or(Listeners::zeroed(), |serving| serving.ports),
            addresses: self.addresses(),
            uids: plan.uid_ranges.as_deref().unwrap_or_default(),
            host_network: plan.on_node_network,
            exemption: plan.exemption,
            executable: self.proxy.as_ref().map_or(executable, Proxy::executable),
            // Without its deny rules, nothing may be let through.
            quarantined: self.ruleset.is_none() || plan.offence.is_some(),
            rewrites_packets: plan.flags & flag::REWRITES_PACKETS != 0,
        };
        let mut config = decide::config(rules, &place);
        config.flags |= if self.checks_in_kernel() { flag::CHECKS_HELLOS } else { 0 };
        config.flags |= if plan.gateway.is_some() { flag::GATEWAY } else { 0 };
        let was_guarded = current.has(flag::GUARDED) && current.netns == config.netns;
        config.flags |= plan.flags
            | match plan.needs_guard() {
                true if was_guarded || self.guard.enforces_in(config.netns) => flag::GUARDED,
                true => flag::AWAIT_GUARD,
                false => 0,
            };
        config
    }

    pub(super) fn addresses(&self) -> &[IpAddr] {
        let own = self.observed.network.as_ref().filter(|_| !self.plan.on_node_network);
        own.map_or(&[], |network| &network.addresses)
    }

    fn publish(&self, workload: &Workload, rules: &Arc<Rules>, config: &Config, replaces: u32) {
        let (old, subject) = (self.sandbox.view(), Subject::from(&workload.identity));
        let routable = || self.addresses().iter().filter(|address| !is_link_local(address));
        let view = View {
            subject: if *old.subject == subject {
                Arc::clone(&old.subject)
            } else {
                subject.into()
            },
            rules: Arc::clone(rules),
            budgets: Arc::clone(&self.budgets),
            ruleset: config.ruleset,
            dns_key: config.listeners.dns_key,
            generation: config.generation,
            replaces,
            tunnel_key: config.tunnel_key,
            proxy: self.plan.proxy.clone(),
            previous: match old.ruleset == config.ruleset {
                true => old.previous.clone(),
                false => Some((old.ruleset, Arc::clone(&old.rules))),
            },
            uid_map: self.observed.uid_map.clone().filter(|_| self.plan.uid_ranges.is_some()),
            quarantined: config.has(flag::QUARANTINE),
            firsts: match self.plan.gateway {
                // The runtime's other processes have the node's files, or none.
                Some(_) => Vec::from_iter(self.observed.roles.gofer.filter(|_| !workload.is_pod())),
                None => self.observed.firsts(),
            },
            is_pod: workload.is_pod(),
            pod_dns: self.plan.gateway.map(|_| workload.dns.clone()).unwrap_or_default(),
            is_fenced: config.has(flag::FENCED),
            resolver: self.observed.resolver,
            has_gateway: config.has(flag::GATEWAY),
            link_config: self.target.cgroup().is_none().then(|| Arc::new(*config)),
            ipv6_only: routable().next().is_some() && routable().all(IpAddr::is_ipv6),
            addresses: routable().copied().collect(),
            local: Arc::clone(&old.local),
        };
        // A notification wakes every open flow to be judged again, so it is sent only if needed.
        let judged = |view: &View| (view.ruleset, view.quarantined, view.uid_map.clone());
        let may_resolve_anew = old.rules.effective.proxy != rules.effective.proxy
            || old.firsts != view.firsts
            || old.pod_dns != view.pod_dns
            || old.addresses != view.addresses;
        self.sandbox.view.send_if_modified(|current| {
            let changed = judged(current) != judged(&view)
                || current.proxy.obstacle() != view.proxy.obstacle();
            *current = Arc::new(view);
            changed
        });
        if may_resolve_anew {
            self.sandbox.proxy_name.stale.notify_one();
        }
    }
}
