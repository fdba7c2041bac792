//! Which observations call for a rule, judged by the rules as they are now.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use culvert_ebpf::{TCP, UDP};

use crate::explain::{Cause, Dial, Host, NOBODY, Scene};
use crate::policy::{Action, Protocol, Query};
use crate::serve::ringbuf::FORGED;
use crate::telemetry::events::{Activity, Event, History, Verdict};

#[derive(Default)]
pub struct Needs {
    pub ports: BTreeMap<(Protocol, Host), BTreeSet<u16>>,
    /// Names that must be looked up for real, since `hosts` allow only TCP.
    pub resolve: BTreeSet<Arc<str>>,
    pub notes: BTreeSet<String>,
}

impl Needs {
    pub fn of(scene: &Scene, history: &History) -> Self {
        let mut needs = Self::default();
        for seen in history.observations() {
            let event = &seen.latest;
            let Some(dial) = dial(scene, event) else {
                let reason = event.reason.as_deref().unwrap_or_default();
                needs
                    .notes
                    .insert(format!("{}: no allow rule helps: {reason}", event.destination()));
                continue;
            };
            if let Some(note) = needs.weigh(scene, history, event, &dial) {
                needs.notes.insert(format!("{}: {note}", event.destination()));
            }
        }
        if !needs.resolve.is_empty() && scene.view.is_pod {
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

    /// Adds what one observation needs, and returns what there is to say about it.
    fn weigh(
        &mut self,
        scene: &Scene,
        history: &History,
        event: &Event,
        dial: &Dial,
    ) -> Option<String> {
        let cause = scene.by_name(dial).cause;
        if matches!(cause, Cause::Inside | Cause::ProxyAddress | Cause::Dns) {
            return None;
        }
        if let Some(rule) = denial(scene, event, dial) {
            return Some(format!("deny rule {rule} refuses it, and no allow rule overrides that"));
        }
        let by_proxy = event.verdict == Verdict::Proxy && !event.audit;
        let answered = by_proxy && event.proxy_status.is_some();
        let refused = by_proxy && event.activity == Activity::Refuse;
        let failure = || event.reason.as_deref().unwrap_or_default().to_owned();
        match cause {
            Cause::AllowRule => {
                return (event.verdict == Verdict::Allow && !event.audit).then(failure);
            }
            Cause::Redirected if !refused && (answered || scene.has_proxy()) => {
                return by_proxy.then(|| format!("it needs no rule, but {}", failure()));
            }
            Cause::Redirected | Cause::NoRule | Cause::UdpToName => {}
            _ => return Some(format!("no allow rule helps: {}", failure())),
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
        self.add(scene, dial)
            .or(refused.then(|| "the proxy refused it, and this rule bypasses the proxy".into()))
    }

    fn add(&mut self, scene: &Scene, dial: &Dial) -> Option<String> {
        let name = dial.name.clone().filter(|_| !scene.fenced);
        let host = match name {
            Some(name) if dial.protocol == Protocol::Tcp => Host::Name(name),
            name => {
                self.resolve.extend(name.filter(|name| !scene.resolves(name)));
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

/// `None` for an event that is not about a connection to one host.
pub(super) fn dial(scene: &Scene, event: &Event) -> Option<Dial> {
    let protocol = match event.protocol {
        _ if event.question || event.reason.as_deref() == Some(FORGED) => return None,
        TCP => Protocol::Tcp,
        UDP => Protocol::Udp,
        _ => return None,
    };
    let name = event.domain.as_deref().and_then(|name| name.parse::<Host>().ok()?.name().cloned());
    let address = event.address.filter(|address| name.is_none() || !scene.is_synthetic(*address));
    let uid = event.actor.as_ref().map_or(NOBODY, |actor| actor.host_uid);
    let known = name.is_some() || address.is_some();
    Some(Dial { name, address, port: event.port?, protocol, uid }).filter(|_| known)
}

/// The `deny` rule that would still stop this, were there an `allow` rule for it.
fn denial(scene: &Scene, event: &Event, dial: &Dial) -> Option<String> {
    let rules = &scene.view.rules;
    let (name, uid) = (dial.name.as_deref(), scene.view.caller(dial.uid));
    let query =
        Query { address: dial.address, name, port: dial.port, protocol: dial.protocol, uid };
    let matching = rules.index.decide(&query).filter(|rule| rule.action == Action::Deny);
    // Only the relay saw the real address that this rule was for.
    let then = || {
        let named = event.rule.as_ref().filter(|_| dial.address.is_none())?;
        let mut denials =
            rules.effective.rules.iter().take_while(|rule| rule.action == Action::Deny);
        denials.find(|rule| rule.policy == named.policy && rule.name == named.name)
    };
    let rule = matching.or_else(then).or_else(|| rules.index.denies_name(name?))?;
    Some(format!("`{}` of policy {}", rule.name, rule.policy))
}

/// UDP that a program does without: QUIC, and the `connect` calls, which send nothing, by which C
/// libraries sort a name's addresses.
fn is_incidental(history: &History, dial: &Dial) -> bool {
    let over_tcp = |event: &Event| {
        (event.protocol, event.port) == (TCP, Some(dial.port)) && event.domain == dial.name
    };
    let twinned =
        || history.observations().iter().any(|seen| seen.latest.audit && over_tcp(&seen.latest));
    dial.name.is_some() && (matches!(dial.port, 443 | u16::MAX) || twinned())
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local() || v6.segments()[..2] == [0xfd00, 0xec2],
    }
}
