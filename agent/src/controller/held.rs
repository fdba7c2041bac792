//! One sandbox with programs attached: bringing the kernel and the listeners in line with its policy.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use bytemuck::Zeroable;
use culvert_ebpf::{Config, Listeners, flag};

use super::Context;
use super::guard::{Guard, Need};
use super::proxy::{self, Proxy};
use super::survey::Facts;
use super::tunnels::{self, Tunnels};
use crate::decide::{self, Exemption, Placement, Rules, Uids};
use crate::host::cgroup::Cgroup;
use crate::host::netns::{Netns, is_link_local};
use crate::host::process::Process;
use crate::kernel::Ruleset;
use crate::model::{Subject, Workload};
use crate::policy::Mode;
use crate::serve::Serving;
use crate::serve::dns::Names;
use crate::serve::sandbox::{Sandbox, View};

/// How much of what was found earlier a pass may take on trust.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Depth {
    /// Only the policy changed.
    Rules,
    /// Something may have changed in the sandbox.
    Survey,
    /// Nothing: the links are checked too.
    Audit,
}

pub struct Held {
    pub cgroup: Cgroup,
    pub sandbox: Arc<Sandbox>,
    pub facts: Facts,
    pub proxy: Option<Proxy>,
    pub serving: Option<Serving>,
    /// The rules in the kernel, which are not the wanted ones if those could not be written.
    pub ruleset: Option<Arc<Ruleset>>,
    /// What went wrong in the last pass. The sandbox is then not served as its policy says.
    pub failures: Vec<String>,
    /// What the policy asks for and this sandbox cannot have.
    pub shortfalls: Vec<String>,
    pub guard: Guard,
    pub tunnels: Tunnels,
    /// The forbidden capability that it holds.
    pub offence: Option<String>,
    addresses: Vec<IpAddr>,
    /// The configuration that this agent wrote last.
    written: Option<Config>,
    /// The mode for which the links are complete.
    pub attached: Option<Mode>,
}

impl Held {
    /// Takes over whatever an earlier agent left on this cgroup. Nothing is attached yet.
    pub fn new(
        cx: &mut Context,
        cgroup: Cgroup,
        workload: &Workload,
        rules: &Arc<Rules>,
    ) -> Result<Self> {
        let id = cgroup.id();
        let counters = cx.slots.claim(id).context("the node has no room for another sandbox")?;
        let view = View::new(&workload.identity, Arc::clone(rules));
        let sandbox = Arc::new(Sandbox::new(id, counters, Names::open(cx.store.names(id)), view));
        cx.node.sandboxes.write().insert(id, Arc::clone(&sandbox));
        Ok(Self {
            cgroup,
            sandbox,
            facts: Facts::default(),
            proxy: None,
            serving: None,
            ruleset: None,
            failures: Vec::new(),
            shortfalls: Vec::new(),
            guard: Guard::default(),
            tunnels: Tunnels::default(),
            offence: None,
            addresses: Vec::new(),
            written: None,
            attached: None,
        })
    }

    /// Whether a container of the pod can start with no way out.
    pub fn is_closed(&self, workload: &Workload) -> bool {
        // A pod's network may be set up only after the runtime has asked about the pod itself.
        let has_container = workload.containers.iter().any(|one| one.id.is_some());
        self.attached == Some(Mode::Enforce)
            && self.failures.is_empty()
            && !(has_container && self.guard.is_awaited())
    }

    /// One pass, on `self.facts`. A step that fails leaves the sandbox closed, and the others go on.
    pub fn enforce(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        rules: &Arc<Rules>,
        depth: Depth,
    ) {
        self.shortfalls.clear();
        let before = std::mem::take(&mut self.failures);
        if let Err(error) = self.apply(cx, workload, rules, depth) {
            self.failures.push(format!("{error:#}"));
        }
        // A cgroup that went away under the pass is no failure. It is about to be released.
        if !self.failures.is_empty() && self.failures != before && self.cgroup.exists() {
            cx.node.metrics.apply_errors.inc();
            tracing::error!(sandbox = workload.to_string(), "{}", self.failures.join("; "));
        }
    }

    fn apply(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        wanted: &Arc<Rules>,
        depth: Depth,
    ) -> Result<()> {
        let in_kernel = cx.node.maps.config(self.cgroup.id())?;
        let ports = in_kernel.map_or(Listeners::zeroed(), |config| config.listeners);
        if let Err(error) = self.serve(cx, workload, ports, depth) {
            self.failures.push(format!("cannot listen in its network namespace: {error}"));
        }

        let fenced = self.facts.profile.is_fenced();
        let ranges = |rules: &Rules, facts: &Facts| {
            decide::uid_ranges(rules, facts.uid_map.as_ref().filter(|_| !fenced)?)
        };
        let uids = if ranges(wanted, &self.facts).is_some() { Uids::Known } else { Uids::Unknown };
        match cx.rulesets.get(wanted, uids) {
            Ok(ruleset) => self.ruleset = Some(ruleset),
            Err(error)
                if self.ruleset.is_none() && in_kernel.is_some() && self.written.is_none() =>
            {
                return Err(error.context("an earlier agent's rules still apply"));
            }
            Err(error) if self.ruleset.is_some() => {
                self.failures.push(format!("the old rules still apply: {error:#}"))
            }
            Err(error) => self.failures.push(format!("nothing gets out: {error:#}")),
        }
        let rules = self.ruleset.as_ref().map_or(wanted, |set| &set.rules).clone();
        let ranges = ranges(&rules, &self.facts);
        if ranges.is_none() && rules.names_uids() && !self.facts.is_starting() && !fenced {
            self.shortfalls.push("its UID map cannot be used, so rules with uids only deny".into());
        }

        let (exemption, is_new_proxy) = self.follow_proxy(workload, &rules, depth);
        let mode = rules.effective.mode;
        let needed_guard = self.guard.need.is_some();
        let guard_flags = self.plan_guard(cx, workload, mode, in_kernel.as_ref())?;
        self.offence = self.facts.profile.offence(&rules.effective.forbidden_capabilities);
        let place = Placement {
            sandbox: self.cgroup.id(),
            slot: self.sandbox.counters.index(),
            ruleset: self.ruleset.as_ref().map_or(0, |set| set.id),
            netns: self.serving.as_ref().map_or(0, |serving| serving.cookie),
            listeners: self.serving.as_ref().map_or(Listeners::zeroed(), |serving| serving.ports),
            addresses: &self.addresses,
            uids: ranges.as_deref().unwrap_or_default(),
            host_network: self.is_on_node_network(workload),
            exemption,
            executable: self
                .proxy
                .as_ref()
                .map_or(rules.effective.proxy.executable.as_deref(), Proxy::executable),
            // Without its deny rules, nothing may be let through.
            quarantined: self.ruleset.is_none() || self.offence.is_some(),
            rewrites_packets: guard_flags & flag::REWRITES_PACKETS != 0,
        };
        let mut config = decide::config(&rules, &place);
        config.flags |= guard_flags;
        self.tunnels.plan(self.serving.as_ref(), &rules, &config, place.host_network);
        config.tunnel_key = self.tunnels.key(&config);
        self.publish(workload, &rules, &config, ranges.is_some());

        let hooks = &cx.datapath.hooks;
        if self.attached.is_none() {
            hooks.prepare(&self.cgroup)?;
        }
        // Before the backstop can see them, and take them for the workload's.
        if let Some(proxy) = self.proxy.as_ref().filter(|_| is_new_proxy) {
            proxy.exempt_open_sockets(&cx.node.maps);
        }
        self.write(cx, config, in_kernel)?;
        let needs_guard = self.guard.need.is_some();
        if self.attached != Some(mode) || needs_guard != needed_guard || depth == Depth::Audit {
            let changed = hooks.attach(&self.cgroup, mode == Mode::Audit, needs_guard)?;
            let was_whole =
                self.attached.replace(mode) == Some(mode) && needs_guard == needed_guard;
            if was_whole && changed > 0 {
                tracing::warn!(sandbox = workload.to_string(), links = changed, "repaired");
                cx.node.metrics.repairs.inc_by(changed);
            }
        }

        // After the backstop, since the guard passes only what that has cleared.
        let netns = self.serving.as_ref().map(|serving| &*serving.service.netns);
        self.guard.stand(cx, netns, &config, depth)?;
        let first = (config.flags, config.tunnel_key);
        if config.has(flag::AWAIT_GUARD) && !self.guard.is_awaited() {
            config.flags ^= flag::AWAIT_GUARD | flag::GUARDED;
        }
        // After the configuration, which is how a later agent finds the program.
        self.serving.iter().for_each(|serving| self.tunnels.stand(cx, serving, depth));
        config.tunnel_key = self.tunnels.key(&config);
        if (config.flags, config.tunnel_key) != first {
            self.publish(workload, &rules, &config, ranges.is_some());
            let in_kernel = cx.node.maps.config(self.cgroup.id())?;
            self.write(cx, config, in_kernel)?;
        }
        Ok(())
    }

    /// Decides on the guard, takes away one that is not needed, and returns the flags that follow.
    fn plan_guard(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        mode: Mode,
        in_kernel: Option<&Config>,
    ) -> Result<u32> {
        let cookie = self.serving.as_ref().map(|serving| serving.cookie);
        let same = in_kernel.filter(|config| cookie.is_none_or(|cookie| cookie == config.netns));
        let earlier = same.filter(|config| config.has(flag::GUARDED | flag::AWAIT_GUARD));
        // A pod's description keeps its finished containers, so it needs no memory.
        let remembered = earlier.filter(|_| !workload.is_pod()).map(|config| config.flags);
        let need = Need::of(&self.facts.profile, remembered);
        let flags = need.as_ref().map_or(0, |need| need.flags);
        // While auditing, only a fence has anything to report.
        let idle = mode == Mode::Audit && flags != flag::FENCED;
        self.guard.need = need.filter(|_| !idle && !self.is_on_node_network(workload));
        if self.guard.need.is_none() {
            self.guard = Guard::default();
            cx.datapath.guards.release(self.cgroup.id()).context("cannot remove its guard")?;
            return Ok(flags);
        }
        let stands = earlier.is_some_and(|config| config.has(flag::GUARDED));
        Ok(flags | if stands { flag::GUARDED } else { flag::AWAIT_GUARD })
    }

    pub fn is_on_node_network(&self, workload: &Workload) -> bool {
        // A virtual machine's shim is, while the machine itself is not.
        let is_shim = workload.is_pod() && self.facts.profile.is_fenced();
        workload.host_network
            || (self.facts.host_network && !is_shim)
            || self.netns().is_some_and(Netns::is_the_nodes)
    }

    /// Keeps the listeners in the namespace that the sandbox is in now.
    fn serve(
        &mut self,
        cx: &mut Context,
        workload: &Workload,
        ports: Listeners,
        depth: Depth,
    ) -> std::io::Result<()> {
        if depth == Depth::Rules {
            return Ok(());
        }
        let anchor = self.facts.anchor.filter(|_| !self.facts.is_starting());
        let given: Option<PathBuf> = workload.netns.clone().filter(|path| Netns::is_one(path));
        match anchor
            .map(|anchor| anchor.process.path("ns/net"))
            .filter(|_| given.is_none())
            .or(given)
        {
            Some(path) if self.netns().is_some_and(|netns| netns.is(&path)) => {}
            Some(path) => match Netns::open(&path) {
                Ok(netns) => {
                    self.stop_serving(cx);
                    self.serving =
                        Some(Serving::start(&cx.node, &self.sandbox, Arc::new(netns), ports)?);
                }
                // The process has just ended.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                Err(error) => return Err(error),
            },
            // The listeners keep a namespace alive. They stay a while, for the next process in it.
            None if depth == Depth::Audit && !self.facts.populated => self.stop_serving(cx),
            None => {}
        }
        // On the node's network, the node's addresses are not the sandbox's to reach.
        let own = self.netns().filter(|_| !self.is_on_node_network(workload));
        self.addresses = own.map(Netns::addresses).transpose()?.unwrap_or_default();
        Ok(())
    }

    fn stop_serving(&mut self, cx: &mut Context) {
        if let Some(serving) = self.serving.take() {
            tunnels::withdraw(cx, &serving.service.netns, serving.cookie, self.cgroup.id());
            self.tunnels = Tunnels::default();
        }
    }

    pub fn netns(&self) -> Option<&Netns> {
        self.serving.as_ref().map(|serving| &*serving.service.netns)
    }

    /// Also says whether the proxy's open sockets have yet to be exempted.
    fn follow_proxy(
        &mut self,
        workload: &Workload,
        rules: &Rules,
        depth: Depth,
    ) -> (Exemption, bool) {
        let settings = &rules.effective.proxy;
        let found = match self.facts.profile.is_fenced() {
            true => Ok(Exemption::Nobody),
            false => proxy::find(settings, workload, &self.facts),
        };
        let exemption = found.unwrap_or_else(|shortfall| {
            self.shortfalls.push(shortfall);
            Exemption::Nobody
        });
        let Exemption::Process(process) = exemption else {
            self.proxy = None;
            return (exemption, false);
        };
        let known = self.proxy.take().filter(|known| known.is(process, settings));
        let is_new = known.is_none();
        let mut proxy = known.unwrap_or_else(|| Proxy::new(process, settings));
        if is_new || depth > Depth::Rules {
            proxy.observe(self.netns());
        }
        self.proxy = Some(proxy);
        (exemption, is_new)
    }

    /// Gives the relay and DNS their view. It comes first, so that no event outruns its rules.
    fn publish(&self, workload: &Workload, rules: &Arc<Rules>, config: &Config, uids_known: bool) {
        let old = self.sandbox.view();
        let routable = || self.addresses.iter().filter(|address| !is_link_local(address));
        let subject = Subject::from(&workload.identity);
        let view = View {
            subject: if *old.subject == subject {
                Arc::clone(&old.subject)
            } else {
                Arc::new(subject)
            },
            rules: Arc::clone(rules),
            ruleset: config.ruleset,
            tunnel_key: config.tunnel_key,
            previous: if old.ruleset == config.ruleset {
                old.previous.clone()
            } else {
                Some((old.ruleset, Arc::clone(&old.rules)))
            },
            uid_map: self.facts.uid_map.clone().filter(|_| uids_known),
            quarantined: config.has(flag::QUARANTINE),
            firsts: self.facts.firsts(),
            is_pod: workload.is_pod(),
            ipv6_only: routable().next().is_some() && routable().all(IpAddr::is_ipv6),
        };
        // Every open flow is woken to be judged again, so only when that could end differently.
        let judged = |view: &View| (view.ruleset, view.quarantined, view.uid_map.clone());
        self.sandbox.view.send_if_modified(|current| {
            let changed = judged(current) != judged(&view);
            *current = Arc::new(view);
            changed
        });
    }

    fn write(&mut self, cx: &Context, mut config: Config, in_kernel: Option<Config>) -> Result<()> {
        let current = in_kernel.unwrap_or_else(Config::zeroed);
        // The kernel may have recognised the awaited proxy since the survey.
        let claim = Process { pid: current.proxy.pid, started: current.proxy.started };
        let awaiting = config.has(flag::AWAIT_PROXY) && current.has(flag::AWAIT_PROXY);
        if awaiting && config.proxy.cgroup == current.proxy.cgroup && claim.is_alive() {
            (config.proxy.pid, config.proxy.started) = (claim.pid, claim.started);
        }
        config.generation = current.generation;
        if config != current {
            if self.written.is_some_and(|ours| !ours.has(flag::AWAIT_PROXY) && ours != current) {
                cx.node.metrics.repairs.inc();
            }
            // Not a count, which would start over after a release and meet sockets that still hold it.
            config.generation = rand::random_range(1..=u32::MAX);
            cx.node.maps.configure(&config).context("cannot write its configuration")?;
        }
        self.written = Some(config);
        Ok(())
    }
}
