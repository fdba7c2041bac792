//! A ruling in sentences: why, what to change, and what it leaves out.

use super::{Cause, Dial, NOBODY, Ruling, Scene};
use crate::decide::route::NOT_REDIRECTED;
use crate::policy::{Protocol, Rule};

pub fn reason(scene: &Scene, ruling: &Ruling) -> String {
    let proxy = scene.view.rules.effective.proxy.address;
    let rule = ruling.rule.as_deref().map(named).unwrap_or_default();
    match ruling.cause {
        Cause::Inside => "it stays inside the sandbox, so no rule applies".into(),
        Cause::ProxyAddress => "this is the proxy's address, which is always open".into(),
        Cause::Dns => "the agent answers port 53 itself, whatever the address".into(),
        Cause::AllowRule => format!("{rule} lets it go direct"),
        Cause::Redirected => format!("no rule matches, so it goes to the proxy at {proxy}"),
        Cause::DenyRule => format!("{rule} refuses it"),
        Cause::DeniedName => format!("{rule} refuses the name, so it does not resolve"),
        Cause::Quarantined => "the sandbox is quarantined, so nothing leaves it".into(),
        Cause::RelayPort => "this is the relay's own port, which cannot be dialled".into(),
        Cause::Unnamed => "the address is in dns.syntheticRange, and stands for no name".into(),
        Cause::UdpToName => "the name has a synthetic address, which carries only TCP".into(),
        Cause::NotServed => "it needs the agent, which does not listen in the sandbox".into(),
        Cause::NoRule if scene.fenced => {
            "no address rule allows it, and the sandbox is fenced".into()
        }
        Cause::NoRule if scene.view.rules.effective.proxy.redirect => {
            "no rule allows it, and only TCP can go through the proxy".into()
        }
        Cause::NoRule => NOT_REDIRECTED.into(),
    }
}

fn named(rule: &Rule) -> String {
    format!("{} rule `{}` of policy {}", rule.action, rule.name, rule.policy)
}

pub fn remedy(scene: &Scene, dial: &Dial, ruling: &Ruling) -> Option<String> {
    let allow = allow_rule(scene, dial);
    Some(match ruling.cause {
        Cause::Inside | Cause::ProxyAddress | Cause::AllowRule | Cause::RelayPort => return None,
        Cause::Dns => "for real answers, list the names under dns.resolve".into(),
        Cause::Redirected if scene.has_proxy() => {
            format!("if the proxy refuses it, allow it there. To bypass the proxy, add {allow}")
        }
        Cause::Redirected => {
            format!("name the proxy's container in proxy.container, or add {allow}")
        }
        Cause::DenyRule | Cause::DeniedName => {
            "narrow or remove that rule. No allow rule overrides a deny rule".into()
        }
        Cause::Quarantined => {
            "remove the forbidden capability from the sandbox, or from forbiddenCapabilities".into()
        }
        Cause::Unnamed => "dial a name. If this is a real address, move dns.syntheticRange".into(),
        Cause::UdpToName => format!("list the name under dns.resolve, and add {allow}"),
        Cause::NotServed => "`culvert status` says why the sandbox is not served".into(),
        Cause::NoRule => format!("add {allow}"),
    })
}

/// The narrowest rule for one dial. `hosts` allow only TCP, and only through the relay.
fn allow_rule(scene: &Scene, dial: &Dial) -> String {
    let real = dial.address.filter(|address| !scene.is_synthetic(*address));
    let to = match (&dial.name, real) {
        (Some(name), _) if dial.protocol == Protocol::Tcp && !scene.fenced => {
            format!("hosts: [\"{name}\"]")
        }
        (_, Some(address)) => format!("cidrs: [\"{address}\"]"),
        _ => "cidrs: [ITS ADDRESSES]".into(),
    };
    format!("`allow: [{{{to}, ports: [{}], protocols: [{}]}}]`", dial.port, dial.protocol)
}

pub fn notes(scene: &Scene, dial: &Dial, ruling: &Ruling, uid_given: bool) -> Vec<String> {
    let (view, cause) = (scene.view, ruling.cause);
    let by_rules = matches!(cause, Cause::AllowRule | Cause::Redirected | Cause::NoRule);
    let by_user =
        view.rules.names_uids() && !scene.fenced && (by_rules || cause == Cause::DenyRule);
    let unresolved = dial.name.as_deref().filter(|_| dial.address.is_none() && by_rules);
    let is_real = unresolved.is_some_and(|name| scene.fenced || scene.resolves(name));
    let has_ranges = view.rules.effective.rules.iter().any(|rule| !rule.cidrs.is_empty());
    let notes = [
        (
            is_real && has_ranges,
            "rules with cidrs also apply to the name's real address; explain that address too",
        ),
        (
            unresolved.is_some() && !is_real && has_ranges && cause == Cause::AllowRule,
            "deny rules with cidrs also apply to the addresses that the relay finds for the name",
        ),
        (
            unresolved.is_some() && !is_real && has_ranges && cause != Cause::AllowRule,
            "a rule with cidrs does not cover a name, unless the name is under dns.resolve",
        ),
        (
            view.is_pod && unresolved.is_some_and(|name| !name.contains('.')),
            "the pod's search path completes a short name, and rules see the full one",
        ),
        (
            cause == Cause::Redirected && !scene.has_proxy(),
            "no process is exempt, so a proxy inside the sandbox cannot get out either",
        ),
        (by_user && view.uid_map.is_none(), "its UID map is unknown, so rules with uids only deny"),
        (
            by_user && view.uid_map.is_some() && dial.uid == NOBODY && uid_given,
            "that user is not in the sandbox's UID map, so no rule with uids matches",
        ),
        (
            scene.fenced && by_rules,
            "it is fenced, so hosts and uids allow nothing, and its resolver needs a rule too",
        ),
        (by_user && !uid_given, "some rules depend on the user; choose one with --uid"),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.to_owned()).collect()
}
