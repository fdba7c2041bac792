//! Predicts what happens to a connection, and words it for an operator. It resolves no names and
//! dials nothing.

mod destination;
mod limits;
pub(crate) mod suggest;
mod words;

use std::net::IpAddr;
use std::sync::Arc;

use culvert_ebpf::{Attempt, Verdict};
use serde::{Deserialize, Serialize};

pub(crate) use destination::{Destination, Host};
pub(crate) use limits::shell_word;

use crate::decide::Simulator;
use crate::model::{Caller, ContainerUid, HostUid, Subject};
use crate::policy::{Mode, Protocol, Query};
use crate::serve::dns::Names;
use crate::serve::sandbox::View;
use crate::telemetry::events::{Event, RuleName};

/// A UID that no UID map holds, so no rule can name it.
pub(crate) const NOBODY: HostUid = HostUid(u32::MAX);

/// The sandbox that an explanation or a suggestion is about.
pub(crate) struct Context<'a> {
    pub view: &'a View,
    pub simulator: Simulator<'a>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Question {
    pub destination: Destination,
    pub protocol: Protocol,
    pub uid: Option<ContainerUid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outcome {
    /// It goes through the proxy, which has the last word
    Proxy,
    /// It goes direct
    Allow,
    /// It is refused
    Deny,
    /// It stays in the sandbox, or is for the proxy itself
    Local,
    /// The agent answers it
    Dns,
    /// No policy selects the sandbox
    Unselected,
}

/// What `culvert explain --json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Explanation {
    pub sandbox: Subject,
    pub name: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    pub port: u16,
    pub protocol: Protocol,
    pub uid: Option<ContainerUid>,
    pub verdict: Outcome,
    /// The verdict is what enforcement would do. For now nothing is stopped.
    pub audit: bool,
    pub reason: String,
    pub policies: Vec<Arc<str>>,
    pub rule: Option<RuleName>,
    /// That rule's `until`, in RFC 3339.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<String>,
    /// That rule's `maxSent`, in bytes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_sent: Option<u64>,
    /// No rule decides, so a new `allow` rule would.
    #[serde(default)]
    pub grantable: bool,
    /// The policy whose ceiling keeps an `EgressPolicy` from opening the destination.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<Arc<str>>,
    /// What to change, for a connection that does not go direct.
    pub remedy: Option<String>,
    pub notes: Vec<String>,
    /// The sandbox's latest real attempt at this destination.
    pub last: Option<Event>,
}

impl Explanation {
    pub(crate) fn unselected(sandbox: Subject, question: &Question) -> Self {
        let Destination { host, port } = &question.destination;
        Self {
            sandbox,
            name: host.name().cloned(),
            address: host.address(),
            port: *port,
            protocol: question.protocol,
            uid: question.uid,
            verdict: Outcome::Unselected,
            audit: false,
            reason: "no policy selects this sandbox, so its traffic is left alone".into(),
            policies: Vec::new(),
            rule: None,
            until: None,
            max_sent: None,
            grantable: false,
            ceiling: None,
            remedy: None,
            notes: Vec::new(),
            last: None,
        }
    }

    /// `names` is the table of a running sandbox, and `user` the caller if the question names none.
    /// `resolved` holds the real addresses that the agent last found for the destination.
    pub(crate) fn new(
        cx: &Context,
        names: Option<&Names>,
        resolved: &[IpAddr],
        user: HostUid,
        question: &Question,
    ) -> Self {
        let (view, effective) = (cx.view, &cx.view.rules.effective);
        let (audit, host) = (effective.mode == Mode::Audit, &question.destination.host);
        // A program finds a name in `/etc/hosts` before it asks DNS, and dials that address.
        let file = if cx.simulator.has_names() { view.local.file() } else { Arc::default() };
        let listed = host.name().and_then(|name| file.address_of(name));
        let dialled = host.address().or(listed);
        let name = dialled.map_or(host.name().cloned(), |address| names?.peek(address));
        let address = dialled.or_else(|| names?.real_address(host.name()?, audit));
        let uid = question.uid.map_or(view.caller(user), |uid| named_caller(view, uid));
        let (port, protocol) = (question.destination.port, question.protocol);
        let query = Query { address, name: name.as_deref(), port, protocol, uid };
        let is_real = dialled.is_some() || query.name.is_some_and(|name| view.rules.resolves(name));
        let real = address.filter(|address| is_real && !cx.simulator.is_synthetic(*address));
        let alias = file.name_for(&view.rules, &Query { address: real, ..query });
        let query = Query { name: alias.map(|name| &**name).or(query.name), ..query };
        let decision = match dialled.is_some() || alias.is_some() {
            true => cx.simulator.by_address(&query),
            false => cx.simulator.by_name(&query),
        };
        // A rule for the dialled address itself leaves no name to look up.
        let by_address = view.rules.index.decide(&Query { name: None, ..query });
        let resolved = if real.is_some() && by_address.is_some() { &[] } else { resolved };
        let decision = view.rules.reach_any(decision, &query, resolved);
        let budgets = decision.rule.iter().filter_map(|rule| view.budgets.of_rule(rule));
        let budgets: Vec<_> = budgets.chain(view.budgets.of_sandbox()).collect();
        let decision = view.budgets.judge(decision, Attempt::Dial);
        let mut notes = words::notes(cx, &query, decision.verdict, question.uid.is_some());
        notes.extend(budgets.iter().map(|budget| budget.status().to_string()));
        notes.extend(words::resolved_note(&query, &decision, resolved));
        notes.extend(words::hosts_notes(cx, &file, &query, &decision, alias.is_some()));
        notes.extend(limits::notes(cx, &Query { address: real, ..query }, &decision));
        // Only a rule with `cidrs` opens an address that the file gave.
        let to_allow = Query { name: query.name.filter(|_| alias.is_none()), ..query };
        Self {
            uid: if let Caller::Uid(uid) = uid { Some(uid) } else { question.uid },
            verdict: match decision.verdict {
                Verdict::Local | Verdict::Exempt | Verdict::ProxyAddress => Outcome::Local,
                Verdict::Dns => Outcome::Dns,
                Verdict::Allow => Outcome::Allow,
                Verdict::Proxy => Outcome::Proxy,
                Verdict::Deny(_) => Outcome::Deny,
            },
            audit,
            reason: words::reason(cx, &decision),
            policies: effective.policies.clone(),
            rule: decision.rule.as_ref().map(Into::into),
            until: decision.rule.as_ref().and_then(|rule| Some(rule.until?.to_string())),
            max_sent: decision.rule.as_ref().and_then(|rule| rule.max_sent),
            grantable: limits::lacks_rule(decision.verdict),
            ceiling: limits::ceiling(cx, &question.destination, protocol),
            remedy: words::remedy(cx, &to_allow, &decision),
            notes,
            name: host.name().or(alias).cloned().or(name),
            address,
            ..Self::unselected((*view.subject).clone(), question)
        }
    }
}

/// How rules see a user who is named by the UID inside the sandbox.
fn named_caller(view: &View, uid: ContainerUid) -> Caller {
    let Some(map) = &view.uid_map else { return Caller::Unknown };
    let is_mapped = map.ranges().iter().any(|line| uid.0.wrapping_sub(line.container) < line.count);
    if is_mapped { Caller::Uid(uid) } else { Caller::Unmapped }
}
