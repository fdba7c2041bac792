//! Says what enforcement would do with an audited sandbox's traffic, and counts it in rules' budgets.

use std::net::SocketAddr;
use std::sync::Arc;

use culvert_ebpf::{AuditKey, Reason, TCP};

use crate::decide::{Decision, Simulator};
use crate::model::HostUid;
use crate::policy::{Protocol, Query};
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::{Activity, Cause, Event, Verdict};

/// What an audited sandbox has dialled. The kernel saw a real address. Once enforced, the program would
/// dial the name's synthetic address, to which other rules apply.
pub(super) struct Dial<'a> {
    pub to: SocketAddr,
    pub protocol: u8,
    pub uid: HostUid,
    /// The name for which DNS gave the address.
    pub name: Option<&'a str>,
}

impl Dial<'_> {
    /// The decision under enforcement, and the name in `/etc/hosts` that it rests on, if any.
    pub(super) fn predict(&self, view: &View) -> (Decision, Option<Arc<str>>) {
        let dial = Query {
            address: Some(self.to.ip()),
            name: self.name,
            port: self.to.port(),
            protocol: if self.protocol == TCP { Protocol::Tcp } else { Protocol::Udp },
            uid: view.caller(self.uid),
        };
        let simulator = Simulator::assumed(&view.rules, view.quarantined, view.is_fenced)
            .with_gateway(view.has_gateway);
        if self.name.is_some() {
            return (simulator.by_name(&dial), None);
        }
        // A name from `/etc/hosts` keeps its real address.
        let listed = view.local.file().name_for(&view.rules, &dial).cloned();
        (simulator.by_address(&Query { name: listed.as_deref(), ..dial }), listed)
    }
}

/// Adds what was sent to one destination to the budget of the rule that would have allowed it.
pub(super) fn count(node: &Node, sandbox: &Sandbox, key: &AuditKey, bytes: u64) {
    let (view, to) = (sandbox.view(), SocketAddr::from(key.destination));
    let (name, protocol) = (sandbox.names.lock().observed(to.ip()), key.protocol as u8);
    let dial = Dial { to, protocol, uid: HostUid(key.uid), name: name.as_deref() };
    let (decision, listed) = dial.predict(&view);
    let Some(rule) = decision.rule.as_ref().filter(|_| decision.denial().is_none()) else { return };
    let Some(budget) = view.budgets.of_rule(rule) else { return };
    let used = budget.account.as_ref().map_or(0, |account| account.add(bytes));
    if (used.saturating_sub(bytes)..used).contains(&budget.spec.limit) {
        node.emit(sandbox, || Event {
            audit: true,
            domain: name.or(listed),
            address: Some(to.ip()),
            port: Some(to.port()),
            rule: Some(rule.into()),
            reason: Some(Cause::Denied(Reason::RuleBudget)),
            ..Event::new(&view.subject, Activity::Reset, Verdict::Deny, protocol)
        });
    }
}
