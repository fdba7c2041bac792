//! One validated policy document.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use ipnet::Ipv4Net;

use super::error::{quote, suggest};
use super::field::{Field, Mapping};
use super::limits::{ITEMS, RULES, SHORT_ITEMS, UPSTREAMS};
use super::selector::Selector;
use super::{
    Action, Ceiling, CgroupPattern, Error, HostPattern, Mode, ProxyAddress, Rule, time, value,
};
use crate::model::{Identity, capability};

pub(crate) const API_VERSION: &str = "culvert.dev/v1alpha1";
pub(crate) const CLUSTER_KIND: &str = "ClusterEgressPolicy";
pub(crate) const NAMESPACED_KIND: &str = "EgressPolicy";

/// Policies sort by precedence: cluster policies first, and then by name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Policy {
    /// The namespace of an `EgressPolicy`.
    pub namespace: Option<String>,
    /// `name`, or `namespace/name` for an `EgressPolicy`.
    pub id: Arc<str>,
    /// A grant has `Audit`, since it enforces nothing.
    pub mode: Mode,
    /// Every `deny` rule, then every `allow` rule, each in the order written.
    pub rules: Vec<Arc<Rule>>,
    pub(super) ceiling: Option<Ceiling>,
    pub(super) max_sent: Option<u64>,
    pub(super) selector: Selector,
    pub(super) proxy: Option<Proxy>,
    pub(super) dns: Dns,
    pub(super) forbidden_capabilities: BTreeSet<String>,
}

/// A `proxy` block as written. Defaults are applied after the merge.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Proxy {
    pub address: Option<ProxyAddress>,
    pub credentials: Option<String>,
    pub identify: Option<bool>,
    pub container: Option<String>,
    pub executable: Option<PathBuf>,
    pub redirect: Option<bool>,
    pub confirm: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Dns {
    pub resolve: Option<Vec<HostPattern>>,
    pub synthetic_range: Option<Ipv4Net>,
    pub upstreams: Option<Vec<SocketAddr>>,
}

impl Policy {
    pub fn selects(&self, identity: &Identity) -> bool {
        self.namespace.as_ref().is_none_or(|own| *own == identity.namespace)
            && self.selector.matches(identity)
    }

    /// Whether it only adds `allow` rules to one sandbox that other policies select. By itself it
    /// makes nothing a sandbox, and it has no say in the mode.
    pub fn is_grant(&self) -> bool {
        !self.selector.instances.is_empty()
    }

    /// Whether it was written as an `EgressPolicy`. [`Self::for_command`] does not change that.
    pub(super) fn is_namespaced(&self) -> bool {
        self.id.contains('/')
    }

    /// The cgroups that it makes sandboxes.
    pub(crate) fn cgroup_patterns(&self) -> &[CgroupPattern] {
        if self.is_grant() { &[] } else { &self.selector.cgroups }
    }

    pub(crate) fn has_proxy(&self) -> bool {
        self.proxy.is_some()
    }

    /// The same rules for `culvert run`: they select its cgroup alone, and exempt nobody in it.
    pub(crate) fn for_command(self, cgroup: &CgroupPattern) -> Self {
        Self {
            namespace: None,
            selector: Selector {
                cgroups: vec![cgroup.clone()],
                // A grant stays with the sandbox that it was made for.
                instances: self.selector.instances,
                ..Selector::default()
            },
            proxy: self.proxy.map(|proxy| Proxy { container: None, executable: None, ..proxy }),
            ..self
        }
    }

    pub(super) fn read(document: Field<'_>) -> Result<Self, Error> {
        const TOP: &[&str] = &["apiVersion", "kind", "metadata", "spec", "status"];
        let top = document.mapping()?;
        // The kind is checked first, so that another kind of resource is reported as that, and not
        // by its unknown fields.
        top.parse("kind", is_namespaced)?;
        let top = top.only(TOP)?;
        let namespaced = top.require("kind")?.parse(is_namespaced)?;
        top.require("apiVersion")?.parse(|version| match version {
            API_VERSION => Ok(()),
            _ => Err(format!("is not supported; expected {API_VERSION}")),
        })?;

        let metadata = top.require("metadata")?.mapping()?;
        let name = metadata.require("name")?.parse(value::name)?;
        let namespace = namespaced.then(|| metadata.require("namespace")?.parse(value::name));
        let namespace = namespace.transpose()?.map(|name| name.to_ascii_lowercase());
        let id: Arc<str> = match &namespace {
            Some(namespace) => format!("{namespace}/{name}").into(),
            None => name.into(),
        };

        let known = [
            "selector",
            "mode",
            "proxy",
            "dns",
            "allow",
            "deny",
            "maxSent",
            "ceiling",
            "forbiddenCapabilities",
        ];
        let spec = top.require("spec")?.object(&known)?;
        let selector = Selector::read(spec.require("selector")?, namespaced)?;
        let mode = match selector.instances.is_empty() {
            true => spec.parse("mode", value::mode)?.unwrap_or_default(),
            false => only_allows(&spec, &known).map(|()| Mode::Audit)?,
        };
        Ok(Self {
            selector,
            mode,
            ceiling: ceiling(&spec, &id, namespaced)?,
            proxy: spec.get("proxy").map(|field| proxy(field, namespaced)).transpose()?,
            dns: spec.get("dns").map(dns).transpose()?.unwrap_or_default(),
            rules: rules(&spec, &id)?,
            max_sent: spec.parse("maxSent", value::bytes)?,
            forbidden_capabilities: capabilities(&spec)?,
            namespace,
            id,
        })
    }
}

fn is_namespaced(kind: &str) -> Result<bool, String> {
    match kind {
        CLUSTER_KIND => Ok(false),
        NAMESPACED_KIND => Ok(true),
        _ => Err(format!("is not a policy; {}", suggest(kind, &[CLUSTER_KIND, NAMESPACED_KIND]))),
    }
}

fn only_allows(grant: &Mapping<'_>, known: &[&str]) -> Result<(), Error> {
    let mut others = known.iter().filter(|key| !["selector", "allow"].contains(key));
    let reason = "a policy that selects by instances is a grant, and has only allow rules";
    others.find_map(|key| grant.written(key)).map_or(Ok(()), |field| Err(field.error(reason)))
}

fn proxy(field: Field<'_>, namespaced: bool) -> Result<Proxy, Error> {
    let known =
        ["address", "credentials", "identify", "container", "executable", "redirect", "confirm"];
    let fields = field.object(&known)?;
    if let Some(credentials) = fields.get("credentials").filter(|_| namespaced) {
        return Err(credentials.error(format!("only a {CLUSTER_KIND} may name credentials")));
    }
    Ok(Proxy {
        address: fields.parse("address", value::proxy_address)?,
        credentials: fields.parse("credentials", value::credentials)?,
        identify: fields.parse("identify", value::boolean)?,
        container: fields.parse("container", value::container)?,
        executable: fields.parse("executable", value::executable)?,
        redirect: fields.parse("redirect", value::boolean)?,
        confirm: fields.parse("confirm", value::boolean)?,
    })
}

fn dns(field: Field<'_>) -> Result<Dns, Error> {
    let fields = field.object(&["resolve", "syntheticRange", "upstreams"])?;
    let resolve = fields.get("resolve").map(|names| names.list(ITEMS, HostPattern::parse));
    let upstreams = fields.get("upstreams").map(|list| list.list(UPSTREAMS, value::upstream));
    Ok(Dns {
        resolve: resolve.transpose()?,
        synthetic_range: fields.parse("syntheticRange", value::synthetic_range)?,
        upstreams: upstreams.transpose()?,
    })
}

/// Where each rule is written, with its action and position, in the order of [`Policy::rules`].
pub(super) fn rule_fields<'a>(
    spec: &Mapping<'a>,
) -> Result<Vec<(Action, usize, Field<'a>)>, Error> {
    let mut found = Vec::new();
    for (key, action) in [("deny", Action::Deny), ("allow", Action::Allow)] {
        let Some(list) = spec.get(key) else { continue };
        let items = list.items(usize::MAX)?.take(RULES + 1).enumerate();
        found.extend(items.map(|(position, field)| (action, position, field)));
        if found.len() > RULES {
            return Err(list.error(format!("more than {RULES} rules in one policy")));
        }
    }
    Ok(found)
}

fn rules(spec: &Mapping<'_>, policy: &Arc<str>) -> Result<Vec<Arc<Rule>>, Error> {
    let read =
        |(action, position, field)| rule(field, action, policy, format!("{action}[{position}]"));
    rule_fields(spec)?.into_iter().map(read).collect()
}

/// `position` is the name of a rule that has none.
fn rule(
    field: Field<'_>,
    action: Action,
    policy: &Arc<str>,
    position: String,
) -> Result<Arc<Rule>, Error> {
    let known =
        ["name", "cidrs", "hosts", "ports", "protocols", "uids", "publicOnly", "until", "maxSent"];
    let fields = field.object(&known)?;
    Ok(Arc::new(Rule {
        action,
        policy: policy.clone(),
        name: fields.parse("name", value::label)?.unwrap_or(position),
        cidrs: fields.narrowing("cidrs", ITEMS, value::cidr)?,
        hosts: fields.narrowing("hosts", ITEMS, HostPattern::parse)?,
        ports: fields.narrowing("ports", SHORT_ITEMS, value::ports)?,
        protocols: fields
            .narrowing("protocols", SHORT_ITEMS, |text| value::protocol(action, text))?,
        uids: fields.narrowing("uids", SHORT_ITEMS, value::uid)?,
        public_only: public_only(&fields, action)?,
        until: fields.parse("until", time::parse)?,
        max_sent: fields.parse("maxSent", |text| match action {
            Action::Allow => value::bytes(text),
            Action::Deny => Err("has no meaning in a deny rule, under which nothing is sent; \
                set it on an allow rule, or as spec.maxSent"
                .into()),
        })?,
    }))
}

fn ceiling(spec: &Mapping<'_>, id: &Arc<str>, namespaced: bool) -> Result<Option<Ceiling>, Error> {
    let Some(list) = spec.written("ceiling") else { return Ok(None) };
    if namespaced {
        return Err(list.error(format!("only a {CLUSTER_KIND} may set a ceiling")));
    }
    if list.is_null() {
        return Err(list.error("needs a value; for a ceiling that permits nothing, write []"));
    }
    let entry = |(position, field): (usize, Field<'_>)| match field.descend(&["maxSent"]) {
        Some(budget) => Err(budget.error(
            "cannot limit a ceiling's entry, since each rule under it has its own count; \
             set spec.maxSent",
        )),
        None => rule(field, Action::Allow, id, format!("ceiling[{position}]")),
    };
    let entries = list.items(RULES)?.enumerate().map(entry).collect::<Result<_, _>>()?;
    Ok(Some(Ceiling { policy: id.clone(), entries }))
}

fn public_only(rule: &Mapping<'_>, action: Action) -> Result<bool, Error> {
    let parse = |text: &str| match value::boolean(text)? {
        true if action == Action::Deny => {
            Err("has no meaning in a deny rule; set it on the allow rule, or deny cidrs".into())
        }
        true if rule.get("hosts").is_none() => {
            Err("applies only to hosts, and this rule has none; to refuse addresses, deny cidrs"
                .into())
        }
        value => Ok(value),
    };
    Ok(rule.parse("publicOnly", parse)?.unwrap_or_default())
}

fn capabilities(spec: &Mapping<'_>) -> Result<BTreeSet<String>, Error> {
    let mut names = BTreeSet::new();
    let Some(list) = spec.get("forbiddenCapabilities") else { return Ok(names) };
    for item in list.items(SHORT_ITEMS)?.filter(|item| !item.is_null()) {
        names.extend(capability::parse([item.text()?]).map_err(|error| item.error(error))?);
    }
    Ok(names)
}

/// The error for a second policy with the id of one that was read at `first`.
pub(super) fn duplicate(document: Field<'_>, id: &str, first: &str) -> Error {
    let name = document.descend(&["metadata", "name"]);
    name.unwrap_or(document).error(format!("policy {} is already defined in {first}", quote(id)))
}
