//! Describes a kernel program's decision as an event. Nothing here affects traffic.

use std::net::SocketAddr;
use std::sync::Arc;

use culvert_ebpf::{Attempt, Port, Reason, Sender, TCP, UDP, Unaccounted, Verdict};

use super::audit::Dial;
use crate::model::HostUid;
use crate::serve::sandbox::View;
use crate::telemetry::events::{self, Activity, Actor, Cause, Event};

/// `name` is the name of the record's destination, if the sandbox has one for it.
pub(super) fn describe(view: &View, record: &culvert_ebpf::Event, name: Option<Arc<str>>) -> Event {
    let (mut verdict, to) = (record.verdict(), SocketAddr::from(record.destination));
    let mut rule = view.rule(record.ruleset, record.rule).cloned();
    rule.take_if(|_| verdict == Verdict::Deny(Reason::SandboxBudget));
    let mut cause =
        if let Verdict::Deny(reason) = verdict { Some(Cause::Denied(reason)) } else { None };

    let by_rules = matches!(
        verdict,
        Verdict::Allow
            | Verdict::Proxy
            | Verdict::Deny(Reason::Rule | Reason::NoRule | Reason::NotTcp | Reason::Fence)
    );
    // The kernel also refuses a real address by the name that `/etc/hosts` gives it.
    let file = view.local.file();
    let has_name =
        |name: &&Arc<str>| rule.iter().flat_map(|rule| &rule.hosts).any(|host| host.matches(name));
    let mut listed = file.names_of(to.ip()).find(has_name).cloned();
    let name = name.filter(|name| listed.is_none() || has_name(&name));
    if record.audit != 0 && by_rules {
        let (protocol, uid) = (record.protocol, HostUid(record.caller.uid));
        let decision;
        (decision, listed) = Dial { to, protocol, uid, name: name.as_deref() }.predict(view);
        let decision = view.budgets.judge(decision, Attempt::Dial);
        if (name.is_some() || listed.is_some() || is_spent(decision.verdict))
            && matches!(decision.verdict, Verdict::Allow | Verdict::Proxy | Verdict::Deny(_))
        {
            cause = decision.denial().map(|reason| Cause::Predicted(reason, decision.rule.clone()));
            (verdict, rule) = (decision.verdict, decision.rule);
        }
    }

    let (activity, outcome) = match verdict {
        Verdict::Allow => (Activity::Open, events::Verdict::Allow),
        Verdict::Proxy => (Activity::Open, events::Verdict::Proxy),
        _ if record.is_open != 0 => (Activity::Reset, events::Verdict::Deny),
        _ => (Activity::Refuse, events::Verdict::Deny),
    };
    let mut event = Event {
        audit: record.audit != 0,
        actor: (record.guard == 0).then(|| Actor::new(&record.caller, view.uid_map.as_ref())),
        source: (record.source.port != Port::NONE).then(|| record.source.into()),
        rule: rule.as_ref().map(Into::into),
        reason: cause,
        ..Event::new(&view.subject, activity, outcome, record.protocol)
    };
    if verdict != Verdict::Deny(Reason::Protocol) {
        (event.domain, event.address, event.port) =
            (name.or(listed), Some(to.ip()), Some(to.port()));
    }
    event
}

fn is_spent(verdict: Verdict) -> bool {
    matches!(verdict, Verdict::Deny(Reason::RuleBudget | Reason::SandboxBudget))
}

/// Describes a packet that the monitor counted. It drops those of packet sockets, and passes the rest.
pub(super) fn describe_unaccounted(view: &View, packet: &Unaccounted) -> Event {
    let (sender, protocol) = (Sender::from_stored(packet.sender.into()), packet.protocol as u8);
    let (activity, verdict) = match sender {
        Sender::PacketSocket => (Activity::Refuse, events::Verdict::Deny),
        _ => (Activity::Fail, events::Verdict::Allow),
    };
    let (to, has_ports) = (SocketAddr::from(packet.destination), matches!(protocol, TCP | UDP));
    Event {
        address: Some(to.ip()).filter(|address| !address.is_unspecified()),
        port: has_ports.then_some(to.port()),
        source: has_ports.then(|| packet.source.into()),
        reason: Some(Cause::Unaccounted(sender)),
        ..Event::new(&view.subject, activity, verdict, protocol)
    }
}
