//! Describes a kernel program's decision as an event. Nothing here affects traffic.

use std::net::SocketAddr;
use std::sync::Arc;

use culvert_ebpf::{Port, Reason, Sender, TCP, UDP, Unaccounted, Verdict};

use crate::decide::Simulator;
use crate::model::HostUid;
use crate::policy::{Protocol, Query};
use crate::serve::sandbox::View;
use crate::telemetry::events::{self, Activity, Actor, Cause, Event};

/// `name` is the name of the record's destination, if the sandbox has one for it.
pub(super) fn describe(view: &View, record: &culvert_ebpf::Event, name: Option<Arc<str>>) -> Event {
    let (mut verdict, to) = (record.verdict(), SocketAddr::from(record.destination));
    let mut rule = view.rule(record.ruleset, record.rule).cloned();
    let mut cause =
        if let Verdict::Deny(reason) = verdict { Some(Cause::Denied(reason)) } else { None };

    // In audit mode the kernel saw a real address. Once enforced, the program would dial the name's
    // synthetic address, to which other rules apply.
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
        let dial = Query {
            address: Some(to.ip()),
            name: name.as_deref(),
            port: to.port(),
            protocol: if record.protocol == TCP { Protocol::Tcp } else { Protocol::Udp },
            uid: view.caller(HostUid(record.caller.uid)),
        };
        // A name from `/etc/hosts` keeps its real address.
        listed = view.local.file().name_for(&view.rules, &dial).filter(|_| name.is_none()).cloned();
        let simulator = || {
            Simulator::assumed(&view.rules, view.quarantined, view.is_fenced)
                .with_gateway(view.has_gateway)
        };
        let decision = match listed.as_deref() {
            Some(name) => Some(simulator().by_address(&Query { name: Some(name), ..dial })),
            None => name.is_some().then(|| simulator().by_name(&dial)),
        };
        if let Some(decision) = decision
            && matches!(decision.verdict, Verdict::Allow | Verdict::Proxy | Verdict::Deny(_))
        {
            cause = decision.denial().map(|reason| Cause::Predicted(reason, decision.rule.clone()));
            (verdict, rule) = (decision.verdict, decision.rule);
        }
    }

    let (activity, outcome) = match verdict {
        Verdict::Allow => (Activity::Open, events::Verdict::Allow),
        Verdict::Proxy => (Activity::Open, events::Verdict::Proxy),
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
