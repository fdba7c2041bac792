//! Attaches the DNS programs to a sandbox's loopback, and detaches them.

use culvert_ebpf::{Config, flag};

use super::tunnels::note_repair;
use super::{Context, Depth};
use crate::controller::plan::DnsPlan;
use crate::model::status::DnsStatus;
use crate::serve::Serving;

#[derive(Default)]
pub(crate) struct Dns {
    /// The cookie of the network namespace at the last pass, and whether the programs were wanted there.
    last: Option<(u64, bool)>,
    /// Why they could not be attached there.
    failure: Option<String>,
    /// The DNS key, and the rule set for which it was drawn.
    key: (u32, u32),
}

impl Dns {
    /// The DNS key for `config`, which is zero unless the kernel may answer. A new key invalidates
    /// every answer that the kernel has for the sandbox.
    pub(crate) fn key(&mut self, plan: &DnsPlan, config: &Config) -> u32 {
        let is_attached = self.last == Some((config.netns, true)) && self.failure.is_none();
        if !is_attached || *plan != DnsPlan::Kernel || config.has(flag::QUARANTINE) {
            self.key = (0, 0);
        } else if self.key.0 == 0 || self.key.1 != config.ruleset {
            self.key = (rand::random_range(1..=u32::MAX), config.ruleset);
        }
        self.key.0
    }

    pub(crate) fn apply(
        &mut self,
        cx: &mut Context,
        plan: &DnsPlan,
        serving: &Serving,
        depth: Depth,
    ) {
        let Serving { service, cookie, .. } = serving;
        let (netns, sandbox, is_wanted) =
            (&service.netns, &service.sandbox, *plan == DnsPlan::Kernel);
        let is_same = self.last.replace((*cookie, is_wanted)) == Some((*cookie, is_wanted));
        let is_done = is_same && (depth < Depth::Resync || !is_wanted && self.failure.is_none());
        // A fence answers by itself, and needs nothing on loopback.
        if netns.is_the_nodes() || service.gateway.is_some() || is_done {
            return;
        }
        let changed = cx.datapath.dns.set(netns, *cookie, sandbox.id, is_wanted);
        if is_same && self.failure.is_none() && matches!(changed, Ok(true)) {
            note_repair(cx, sandbox, "DNS program");
        }
        self.failure = changed.err().map(|error| format!("{error:#}"));
    }

    pub(crate) fn status(&self, plan: &DnsPlan) -> Option<DnsStatus> {
        let reason = match plan {
            DnsPlan::Unused => return None,
            DnsPlan::Kernel if self.key.0 != 0 => None,
            DnsPlan::Kernel => self.failure.clone(),
            DnsPlan::Agent(reason) => Some((*reason).into()),
        };
        Some(DnsStatus { by: if self.key.0 != 0 { "kernel" } else { "agent" }.into(), reason })
    }
}
