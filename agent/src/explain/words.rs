//! Words a decision for an operator: why it was made, what would change it, and its caveats.

use std::net::IpAddr;

use culvert_ebpf::{Reason, Verdict};

use super::{Context, Destination, Host, limits};
use crate::decide::Decision;
use crate::model::Caller;
use crate::policy::{Protocol, Query};
use crate::serve::dns::hosts_file::{HostsFile, MAX_BYTES, MAX_NAMES};
use crate::telemetry::events::Cause;

pub(crate) fn reason(cx: &Context, Decision { verdict, rule }: &Decision) -> String {
    let proxy = &cx.view.rules.effective.proxy.address;
    match verdict {
        Verdict::Local => "it stays inside the sandbox, so no rule applies".into(),
        Verdict::Exempt => "the caller is the proxy, so no rule applies".into(),
        Verdict::ProxyAddress => "this is the proxy's address, which is always open".into(),
        Verdict::Dns => "the agent answers port 53 itself, whatever the address".into(),
        Verdict::Allow => rule
            .iter()
            .map(|rule| format!("{rule} lets it go direct{}", limits::of_rule(rule)))
            .collect(),
        Verdict::Proxy => format!("no rule matches, so it goes to the proxy at {proxy}"),
        Verdict::Deny(reason) => Cause::Predicted(*reason, rule.clone()).into(),
    }
}

pub(crate) fn remedy(cx: &Context, dial: &Query, decision: &Decision) -> Option<String> {
    let allow = allow_rule(cx, dial);
    Some(match decision.verdict {
        Verdict::Dns => "for real answers, list the names under dns.resolve".into(),
        Verdict::Proxy if cx.simulator.has_proxy() => {
            format!("if the proxy refuses it, allow it there. To bypass the proxy, add {allow}")
        }
        Verdict::Proxy => format!("name the proxy's container in proxy.container, or add {allow}"),
        Verdict::Deny(reason) => match reason {
            Reason::DeniedName if decision.rule.is_none() => {
                "if your resolver knows the name all the same, list it under dns.resolve".into()
            }
            Reason::Rule | Reason::DeniedName => {
                "narrow or remove that rule. No allow rule overrides a deny rule".into()
            }
            Reason::NotPublic => {
                "if the address is meant to be private, allow the name in a rule without publicOnly, \
                 ahead of that one"
                    .into()
            }
            Reason::Quarantine => {
                "remove the forbidden capability from the sandbox, or from forbiddenCapabilities"
                    .into()
            }
            Reason::Unnamed => {
                "dial a name. If this is a real address, move dns.syntheticRange".into()
            }
            Reason::UdpToName => format!("list the name under dns.resolve, and add {allow}"),
            Reason::RuleBudget => "raise that rule's maxSent, which reopens it".into(),
            Reason::SandboxBudget => "raise spec.maxSent, which reopens the sandbox".into(),
            Reason::ProxyPort => "dial the destination itself, and unset HTTP_PROXY".into(),
            Reason::NotServed => "`culvert status` says why the sandbox is not served".into(),
            Reason::NoRule | Reason::NotTcp | Reason::Fence => format!("add {allow}"),
            _ => return None,
        },
        _ => return None,
    })
}

/// The narrowest rule for one dial, and the grant that does the same for a while. `hosts` allow
/// only TCP, and nothing under a fence alone.
fn allow_rule(cx: &Context, dial: &Query) -> String {
    let real = dial.address.filter(|address| !cx.simulator.is_synthetic(*address));
    let name = dial.name.filter(|_| dial.protocol == Protocol::Tcp && cx.simulator.has_names());
    let host = name.map(|name| Host::Name(name.into())).or(real.map(Host::Address));
    let to = match &host {
        Some(Host::Name(name)) => format!("hosts: [\"{name}\"]"),
        Some(Host::Address(address)) => format!("cidrs: [\"{address}\"]"),
        None => "cidrs: [ITS ADDRESSES]".into(),
    };
    let Query { port, protocol, .. } = *dial;
    let offer = host.map(|host| limits::offer(cx, &Destination { host, port }, protocol));
    let offer = offer.unwrap_or_default();
    format!("`allow: [{{{to}, ports: [{port}], protocols: [{protocol}]}}]`{offer}")
}

pub(crate) fn notes(cx: &Context, dial: &Query, verdict: Verdict, uid_given: bool) -> Vec<String> {
    let (view, fenced) = (cx.view, cx.simulator.is_fenced());
    let has_names = cx.simulator.has_names();
    let unmatched =
        matches!(verdict, Verdict::Deny(Reason::NoRule | Reason::NotTcp | Reason::Fence));
    let by_rules = unmatched || matches!(verdict, Verdict::Allow | Verdict::Proxy);
    let by_user =
        view.rules.names_uids() && !fenced && (by_rules || verdict == Verdict::Deny(Reason::Rule));
    let unresolved = dial.name.filter(|_| dial.address.is_none() && by_rules);
    let is_real = unresolved.is_some_and(|name| !has_names || cx.view.rules.resolves(name));
    let has_ranges = view.rules.effective.rules.iter().any(|rule| !rule.cidrs.is_empty());
    let is_tls = dial.protocol == Protocol::Tcp
        && view.rules.index.decide(dial).is_some_and(|rule| rule.needs_hello());
    let notes = [
        (
            is_tls && verdict == Verdict::Allow,
            "the rule is for tls, so the connection must begin with a ClientHello for a name that \
             the rule covers",
        ),
        (is_tls && !has_names, "it is fenced, so no ClientHello is checked, and tls opens nothing"),
        (
            is_real && has_ranges,
            "rules with cidrs also apply to the name's real address; explain that address too",
        ),
        (
            unresolved.is_some() && !is_real && has_ranges && verdict == Verdict::Allow,
            "deny rules with cidrs also apply to the addresses that the agent finds for the name",
        ),
        (
            unresolved.is_some() && !is_real && has_ranges && verdict != Verdict::Allow,
            "a rule with cidrs does not cover a name, unless the name is under dns.resolve",
        ),
        (
            verdict == Verdict::Proxy && dial.name.is_some_and(|name| view.rules.resolves(name)),
            "all of the name's addresses become one CONNECT for the name, so the proxy picks the \
             server; a rule with hosts reaches the address that is dialled",
        ),
        (
            view.is_pod && unresolved.is_some_and(|name| !name.contains('.')),
            "the pod's search path completes a short name, and rules see the full one",
        ),
        (
            verdict == Verdict::Proxy && !cx.simulator.has_proxy(),
            "no process is exempt, so a proxy inside the sandbox cannot get out either",
        ),
        (by_user && view.uid_map.is_none(), "its UID map is unknown, so rules with uids only deny"),
        (
            by_user && dial.uid == Caller::Unmapped && uid_given,
            "that user is not in the sandbox's UID map, so no rule with uids matches",
        ),
        (
            !has_names && by_rules,
            "it is fenced and has no gateway, so hosts and uids allow nothing, and its resolver needs a rule too",
        ),
        (
            fenced && has_names && view.rules.names_uids(),
            "it is fenced, so rules with uids only deny",
        ),
        (by_user && !uid_given, "some rules depend on the user; choose one with --uid"),
    ];
    let problem = view.proxy.obstacle().map(|cause| format!("it fails for now: {cause}"));
    let problem = problem.or(view.proxy.withheld.clone()).filter(|_| verdict == Verdict::Proxy);
    let notes = notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned());
    problem.into_iter().chain(notes).collect()
}

/// What the real addresses of a name have to do with a decision.
pub(crate) fn resolved_note(dial: &Query, decision: &Decision, real: &[IpAddr]) -> Option<String> {
    let rule = decision.rule.as_ref()?;
    if real.is_empty() {
        let is_open = rule.public_only && dial.address.is_none();
        return is_open.then(|| "publicOnly refuses it if the name has no public address".into());
    }
    let real: Vec<_> = real.iter().map(IpAddr::to_string).collect();
    Some(format!("the name last resolved to {}", real.join(", ")))
}

/// What `/etc/hosts` has to do with a decision. `is_listed` says that `dial.name` is from there.
pub(crate) fn hosts_notes(
    cx: &Context,
    file: &HostsFile,
    dial: &Query,
    decision: &Decision,
    is_listed: bool,
) -> Vec<String> {
    let mut notes = Vec::new();
    if let Some((name, address)) = dial.name.zip(dial.address).filter(|_| is_listed) {
        notes.push(format!("/etc/hosts lists {address} as {name}"));
        let by_address = cx.view.rules.index.decide(&Query { name: None, ..*dial }).is_some();
        notes.extend(match decision.verdict {
            Verdict::Allow if by_address => {
                Some("a rule allows the address itself, so no rule with hosts applies".into())
            }
            Verdict::Allow => Some(
                "it goes to what DNS gives for the name; the listed address needs a rule \
                 with cidrs"
                    .into(),
            ),
            _ => None,
        });
    }
    if file.is_truncated {
        let kib = MAX_BYTES >> 10;
        notes.push(format!("only the first {kib} KiB and {MAX_NAMES} names of /etc/hosts count"));
    }
    notes
}
