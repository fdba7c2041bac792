//! A policy's `spec` as it is written. The comments here are the schemas' descriptions.

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::policy::limits::{ITEMS, RULES, SHORT_ITEMS, UPSTREAMS, VALUE_BYTES};
use crate::policy::{Mode, Protocol};

// These catch a value in the wrong field. The agent has the last word on each.
const HOST: &str = r"^(\*\*?|[A-Za-z0-9_-]{1,63})(\.(\*\*?|[A-Za-z0-9_-]{1,63}))*\.?$";
const CIDR: &str = r"^([0-9]{1,3}(\.[0-9]{1,3}){3}|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+)(/[0-9]{1,3})?$";
const IPV4_RANGE: &str = r"^[0-9]{1,3}(\.[0-9]{1,3}){3}/([0-9]|[12][0-9]|30)$";
const SOCKET: &str = r"^([0-9]{1,3}(\.[0-9]{1,3}){3}|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$";

/// Which sandboxes the policy selects, and where they may connect.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Spec {
    pub selector: Selector,
    /// enforce, the default, applies the rules. audit only reports what would happen, and only
    /// if no other policy enforces the sandbox.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", extend("enum" = ["enforce", "audit", "Enforce", "Audit"]))]
    pub mode: Option<Mode>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Proxy")]
    pub proxy: Option<Proxy>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Dns")]
    pub dns: Option<Dns>,
    /// Traffic that goes direct, without the proxy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = RULES))]
    pub allow: Vec<Rule>,
    /// Traffic that is refused. A deny rule beats the allow rules of every policy.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = RULES))]
    pub deny: Vec<Rule>,
    /// A sandbox that holds one of these gets no egress. Names are in any case, with or without
    /// CAP_, or ALL.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SHORT_ITEMS))]
    pub forbidden_capabilities: Vec<String>,
}

/// A sandbox is selected when every field that is given matches.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Selector {
    /// The pod's namespace is one of these. * is any run of characters.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(pattern(r"^[A-Za-z0-9*-]+$")))]
    pub namespaces: Vec<String>,
    /// The pod has each of these labels, with exactly this value.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub match_labels: BTreeMap<String, String>,
    /// The pod's labels meet each of these requirements.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SHORT_ITEMS))]
    pub match_expressions: Vec<Expression>,
    /// The pod has each of these annotations. In a value, * is any run of characters.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// The OpenShell sandbox id, the actor id, or else the name, is one of these. * is any run of
    /// characters.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(length(min = 1, max = 253)))]
    pub sandbox_ids: Vec<String>,
    /// Paths from the root of the cgroup hierarchy. Each match is one sandbox. * stays within one
    /// component, and ** spans several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(pattern(r"^/+[^/]")))]
    pub cgroups: Vec<String>,
}

/// A requirement on one label, as in any Kubernetes label selector.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expression {
    /// The label's key.
    #[schemars(pattern(r"^[A-Za-z0-9._/-]+$"))]
    pub key: String,
    /// How the label relates to the values.
    #[schemars(extend("enum" = ["In", "NotIn", "Exists", "DoesNotExist"]))]
    pub operator: String,
    /// At least one for In and NotIn, and none otherwise.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = SHORT_ITEMS))]
    pub values: Vec<String>,
}

/// The sandbox's CONNECT proxy, and the one process that may dial out unchecked.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Proxy {
    /// Where the proxy listens, as the sandbox sees it. The default is 127.0.0.1:3128.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", pattern(SOCKET))]
    pub address: Option<String>,
    /// The container whose first process is the proxy. * is PID 1 of a sandbox that is selected
    /// by cgroup. Without it, nobody is exempt.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", pattern(r"^(\*|[A-Za-z0-9._-]{1,253})$"))]
    pub container: Option<String>,
    /// The process is exempt only while it runs this file, an absolute path in its container.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(max = VALUE_BYTES), pattern(r"^(/+[^/*]{1,63}){1,12}$"))]
    pub executable: Option<String>,
    /// true, the default, relays other TCP through the proxy. false refuses it, and leaves DNS on
    /// loopback alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "bool")]
    pub redirect: Option<bool>,
}

/// How the agent answers the sandbox's DNS.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Dns {
    /// Names that are looked up for real. Any other gets a synthetic address, and its question
    /// never leaves the sandbox. * is one label, and ** is one or more.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Vec<String>", length(max = ITEMS), inner(pattern(HOST)))]
    pub resolve: Option<Vec<String>>,
    /// The IPv4 range of synthetic addresses, a /30 or larger. The default is 198.18.0.0/15.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", pattern(IPV4_RANGE))]
    pub synthetic_range: Option<String>,
    /// Resolvers for real look-ups, each an address or address:port. The default is the sandbox's
    /// own, or else the agent's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Vec<String>", length(max = UPSTREAMS), inner(pattern(r"^[\[\]0-9A-Fa-f:.]+$")))]
    pub upstreams: Option<Vec<String>>,
}

/// Matches traffic that meets every field given. With neither cidrs nor hosts, it matches any
/// destination, and with both, either.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// What events call the rule. The default is its position, such as `allow[3]`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "String", length(min = 1, max = 253))]
    pub name: Option<String>,
    /// IPv4 or IPv6 ranges, or bare addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = ITEMS), inner(pattern(CIDR)))]
    pub cidrs: Vec<String>,
    /// Host names. * is one label, and ** is one or more. In an allow rule, for TCP only.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = ITEMS), inner(pattern(HOST)))]
    pub hosts: Vec<String>,
    /// Destination ports, or ranges such as 8000-8100. The default is any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = SHORT_ITEMS))]
    pub ports: Vec<Port>,
    /// tcp or udp. The default is both.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<String>", length(min = 1, max = SHORT_ITEMS))]
    #[schemars(extend("items" = {"type": "string", "enum": ["tcp", "udp", "TCP", "UDP"]}))]
    pub protocols: Vec<Protocol>,
    /// User ids as the container sees them. The default is any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = SHORT_ITEMS))]
    #[schemars(extend("items" = {"type": "integer", "format": "int64", "minimum": 0, "maximum": u32::MAX - 1}))]
    pub uids: Vec<u32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Port {
    Number(u16),
    /// A range, or a quoted number.
    Text(String),
}

impl JsonSchema for Port {
    fn schema_name() -> Cow<'static, str> {
        "Port".into()
    }

    /// A structural schema allows a choice of types in exactly this shape.
    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "anyOf": [{"type": "integer"}, {"type": "string"}],
            "minimum": 1,
            "maximum": u16::MAX,
            "pattern": "^([1-9][0-9]{0,4}|(0|[1-9][0-9]{0,4}) *- *[1-9][0-9]{0,4})$",
        })
    }
}
