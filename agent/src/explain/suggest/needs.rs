//! Finds the observed attempts that need a rule, under the current rules.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use culvert_ebpf::{Reason, TCP, UDP, Verdict};

use crate::decide::Simulator;
use crate::explain::{Context, Host, NOBODY};
use crate::policy::{Action, Protocol, Query, Rule};
use crate::telemetry::events::{self, Activity, Cause, Event, History};

#[derive(Default)]
pub(crate) struct Needs {
    pub ports: BTreeMap<(Protocol, Host), BTreeSet<u16>>,
    /// Names that must be looked up for real, for UDP or for records other than addresses.
    pub resolve: BTreeSet<Arc<str>>,
    pub notes: BTreeSet<String>,
}

impl Needs {
    pub(crate) fn of(cx: &Context, history: &History) -> Self {
        let mut needs = Self::default();
        for seen in history.observations() {
            let event = &seen.latest;
            let note = match dial(cx, event) {
                _ if matches!(event.reason, Some(Cause::NotResolved(_))) => {
                    needs.look_up(cx, event)
                }
                Some(dial) => needs.consider(cx, history, event, &dial),
                None => Some(format!("no allow rule helps: {}", failure(event))),
            };
            if let Some(note) = note {
                needs.notes.insert(format!("{}: {note}", event.destination()));
            }
        }
        // Only a fence with no gateway refuses DNS. Names bring a gateway, which a rule for the
        // resolver's address would bypass.
        let has_name = |(_, host): &(_, Host)| host.name().is_some();
        if !needs.resolve.is_empty() || needs.ports.keys().any(has_name) {
            needs.ports.retain(|_, ports| !(ports.remove(&53) && ports.is_empty()));
        }
        if !needs.resolve.is_empty() && cx.view.is_pod {
            let note = "where a cluster policy lists dns.resolve, the names must be added there";
            needs.notes.insert(note.into());
        }
        if history.forgotten > 0 {
            let count = history.forgotten;
            needs
                .notes
                .insert(format!("{count} older destinations were forgotten, for lack of room"));
        }
        needs
    }

    /// Adds the name of a DNS question that got an empty answer.
    fn look_up(&mut self, cx: &Context, event: &Event) -> Option<String> {
        let Some(name) = plain_name(event) else {
            return Some("left out, since dns.resolve cannot hold this name".into());
        };
        let is_new = !cx.view.rules.resolves(name);
        self.resolve.extend(is_new.then(|| name.into()));
        is_new.then(|| format!("{}. Listing it lets its questions leave", failure(event)))
    }

    /// Adds what one observation needs, and returns a note about it, if there is one.
    fn consider(
        &mut self,
        cx: &Context,
        history: &History,
        event: &Event,
        dial: &Query,
    ) -> Option<String> {
        let file = cx.view.local.file();
        let mut listed = dial.address.into_iter().flat_map(|address| file.names_of(address));
        let is_listed = listed.any(|name| dial.name == Some(name));
        let decide = if is_listed { Simulator::by_address } else { Simulator::by_name };
        let decision = decide(&cx.simulator, dial);
        let verdict = decision.verdict;
        if matches!(verdict, Verdict::Local | Verdict::ProxyAddress | Verdict::Dns) {
            return None;
        }
        if let Some(rule) = deny_rule(cx, event, dial) {
            return Some(format!("{rule} refuses it, and no allow rule overrides that"));
        }
        let by_proxy = event.verdict == events::Verdict::Proxy && !event.audit;
        let answered = by_proxy && event.proxy_status.is_some();
        let refused = by_proxy && event.activity == Activity::Refuse;
        match verdict {
            Verdict::Allow => {
                // A `tls` rule allows the dial, and may still refuse its ClientHello.
                let is_hello = decision.needs_hello() && event.rule.is_some() && event.is_failure();
                let is_private = event.reason == Some(Cause::Denied(Reason::NotPublic));
                let failed = is_hello
                    || is_private
                    || event.verdict == events::Verdict::Allow && !event.audit;
                return failed.then(|| failure(event));
            }
            Verdict::Proxy if !refused && (answered || cx.simulator.has_proxy()) => {
                return by_proxy.then(|| format!("it needs no rule, but {}", failure(event)));
            }
            Verdict::Proxy
            | Verdict::Deny(Reason::NoRule | Reason::NotTcp | Reason::UdpToName | Reason::Fence) => {
            }
            _ => return Some(format!("no allow rule helps: {}", failure(event))),
        }
        if dial.protocol == Protocol::Udp && is_incidental(history, dial) {
            return (dial.port == 443).then(|| "left out, since QUIC falls back to TCP".into());
        }
        if dial.port == 0 {
            return None;
        }
        if dial.address.is_some_and(is_link_local) {
            return Some(
                "left out, since link-local addresses serve the node's credentials".into(),
            );
        }
        // Only a rule with `cidrs` opens an address that `/etc/hosts` gave.
        self.add(cx, &Query { name: dial.name.filter(|_| !is_listed), ..*dial })
            .or(refused.then(|| "the proxy refused it, and this rule bypasses the proxy".into()))
    }

    fn add(&mut self, cx: &Context, dial: &Query) -> Option<String> {
        let rules = &cx.view.rules;
        let brings_gateway = || !rules.needs_gateway() && !rules.allows_a_resolver();
        let name = dial.name.filter(|_| cx.simulator.has_names() || brings_gateway());
        let name = name.map(Arc::<str>::from);
        let host = match name {
            Some(name) if dial.protocol == Protocol::Tcp => Host::Name(name),
            name => {
                self.resolve.extend(name.filter(|name| !cx.view.rules.resolves(name)));
                let Some(address) = dial.address else {
                    return Some(
                        "UDP needs its real address: apply this, retry, and ask again".into(),
                    );
                };
                Host::Address(address)
            }
        };
        self.ports.entry((dial.protocol, host)).or_default().insert(dial.port);
        None
    }
}

fn failure(event: &Event) -> String {
    event.reason.clone().map(String::from).unwrap_or_default()
}

fn plain_name(event: &Event) -> Option<&str> {
    event.domain.as_deref().filter(|name| name.parse() == Ok(Host::Name((*name).into())))
}

/// Returns the attempt that an event records, if it is a connection to one host.
pub(super) fn dial<'a>(cx: &Context, event: &'a Event) -> Option<Query<'a>> {
    let protocol = match event.protocol {
        _ if event.question
            || matches!(
                event.reason,
                Some(Cause::Denied(Reason::Forged) | Cause::Unaccounted(_))
            ) =>
        {
            return None;
        }
        TCP => Protocol::Tcp,
        UDP => Protocol::Udp,
        _ => return None,
    };
    let name = plain_name(event);
    let address = event.address.filter(|to| name.is_none() || !cx.simulator.is_synthetic(*to));
    let uid = cx.view.caller(event.actor.as_ref().map_or(NOBODY, |actor| actor.host_uid));
    let known = name.is_some() || address.is_some();
    Some(Query { name, address, port: event.port?, protocol, uid }).filter(|_| known)
}

/// The `deny` rule that would still stop this attempt if an `allow` rule were added for it.
fn deny_rule(cx: &Context, event: &Event, dial: &Query) -> Option<Arc<Rule>> {
    let rules = &cx.view.rules;
    let is_deny = |rule: &Arc<Rule>| rule.action == Action::Deny;
    // The event lacks the real address that its rule matched.
    let reported = || {
        let named = event.rule.as_ref().filter(|_| dial.address.is_none())?;
        let mut denials = rules.effective.rules.iter().take_while(|rule| is_deny(rule));
        denials.find(|rule| rule.policy == named.policy && rule.name == named.name).cloned()
    };
    let matching = rules.route(false, dial).rule.filter(is_deny);
    matching.or_else(reported).or_else(|| rules.refuses_name(false, dial.name?)?.1)
}

/// Whether this is UDP that a program can do without: QUIC, and the `connect` calls, which send nothing, by which C
/// libraries sort a name's addresses.
fn is_incidental(history: &History, dial: &Query) -> bool {
    let over_tcp = |event: &Event| {
        (event.protocol, event.port) == (TCP, Some(dial.port))
            && event.domain.as_deref() == dial.name
    };
    let also_over_tcp =
        || history.observations().iter().any(|seen| seen.latest.audit && over_tcp(&seen.latest));
    dial.name.is_some() && (matches!(dial.port, 443 | u16::MAX) || also_over_tcp())
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.segments()[..2] == [0xfd00, 0xec2],
    }
}
