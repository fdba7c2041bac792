//! A policy's `spec` as it is written. The doc comments here are the schemas' descriptions.
#![expect(dead_code, reason = "these types only describe the schema, and are never read")]

use std::borrow::Cow;
use std::collections::BTreeMap;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};

use crate::policy::limits::{ITEMS, RULES, SHORT_ITEMS, UPSTREAMS, VALUE_BYTES};

// These patterns only catch a value in the wrong field. The agent's parser validates each value
// fully.
const HOST: &str = r"^(\*\*?|[A-Za-z0-9_-]{1,63})(\.(\*\*?|[A-Za-z0-9_-]{1,63}))*\.?$";
const CIDR: &str = r"^([0-9]{1,3}(\.[0-9]{1,3}){3}|[0-9A-Fa-f]*:[0-9A-Fa-f:.]+)(/[0-9]{1,3})?$";
const IPV4_RANGE: &str = r"^[0-9]{1,3}(\.[0-9]{1,3}){3}/([0-9]|[12][0-9]|30)$";
const SOCKET: &str = r"^([A-Za-z0-9_.-]{1,254}|\[[0-9A-Fa-f:.]+\]):[0-9]{1,5}$";

/// Which sandboxes the policy selects, and where they may connect.
#[derive(Default, JsonSchema)]
#[schemars(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("required" = ["selector"]))]
pub(super) struct Spec {
    selector: Selector,
    /// enforce, the default, applies the rules. audit only reports what would happen, and only
    /// if no other policy enforces the sandbox.
    #[schemars(extend("enum" = ["enforce", "audit", "Enforce", "Audit"]))]
    mode: String,
    proxy: Proxy,
    dns: Dns,
    /// Traffic that goes direct, without the proxy.
    #[schemars(length(max = RULES))]
    allow: Vec<Rule>,
    /// Traffic that is refused. A deny rule beats the allow rules of every policy.
    #[schemars(length(max = RULES))]
    deny: Vec<Rule>,
    /// The bytes that may leave one sandbox, the proxy's included, such as 1Gi. Among several
    /// policies, the lowest applies.
    max_sent: Bytes,
    /// The most that an EgressPolicy can open for the selected sandboxes: what these entries would
    /// as allow rules. It opens nothing itself. Only a ClusterEgressPolicy may set it.
    #[schemars(length(max = RULES))]
    ceiling: Vec<Rule>,
    /// A sandbox that holds one of these gets no egress. Names are in any case, with or without
    /// CAP_, or ALL.
    #[schemars(length(max = SHORT_ITEMS))]
    forbidden_capabilities: Vec<String>,
}

/// A sandbox is selected when every field that is given matches.
#[derive(Default, JsonSchema)]
#[schemars(default, rename_all = "camelCase", deny_unknown_fields)]
struct Selector {
    /// The pod's namespace is one of these. * is any run of characters.
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(pattern(r"^[A-Za-z0-9*-]+$")))]
    namespaces: Vec<String>,
    /// The pod has each of these labels, with exactly this value.
    match_labels: BTreeMap<String, String>,
    /// The pod's labels meet each of these requirements.
    #[schemars(length(max = SHORT_ITEMS))]
    match_expressions: Vec<Expression>,
    /// The pod has each of these annotations. In a value, * is any run of characters.
    annotations: BTreeMap<String, String>,
    /// The OpenShell sandbox id, the actor id, or else the name, is one of these. * is any run of
    /// characters.
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(length(min = 1, max = 253)))]
    sandbox_ids: Vec<String>,
    /// The sandbox's instance, which no later sandbox has: a pod's UID, or what culvert status
    /// shows. The policy is then a grant: it has only allow rules, and adds them to a sandbox that
    /// another policy selects.
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(pattern(r"^[^*]+$")))]
    instances: Vec<String>,
    /// Paths from the root of the cgroup hierarchy. Each match is one sandbox. * stays within one
    /// component, and ** spans several.
    #[schemars(length(min = 1, max = SHORT_ITEMS), inner(pattern(r"^/+[^/]")))]
    cgroups: Vec<String>,
}

/// A requirement on one label, as in any Kubernetes label selector.
#[derive(JsonSchema)]
#[schemars(deny_unknown_fields)]
struct Expression {
    /// The label's key.
    #[schemars(pattern(r"^[A-Za-z0-9._/-]+$"))]
    key: String,
    /// How the label relates to the values.
    #[schemars(extend("enum" = ["In", "NotIn", "Exists", "DoesNotExist"]))]
    operator: String,
    /// At least one for In and NotIn, and none otherwise.
    #[schemars(default, length(max = SHORT_ITEMS))]
    values: Vec<String>,
}

/// The sandbox's CONNECT proxy, and the one process that may dial out unchecked.
#[derive(Default, JsonSchema)]
#[schemars(default, deny_unknown_fields)]
struct Proxy {
    /// Where the proxy listens, as the sandbox sees it: an address or a name, and a port. The
    /// default is 127.0.0.1:3128.
    #[schemars(pattern(SOCKET))]
    address: String,
    /// The name of a file in the agent's --credentials-dir that holds user:password, which each
    /// CONNECT then carries. Only a ClusterEgressPolicy may set it.
    #[schemars(pattern(r"^[A-Za-z0-9_-][A-Za-z0-9._-]{0,252}$"))]
    credentials: String,
    /// true adds a Culvert-Sandbox header to each CONNECT, with the sandbox's namespace, name and
    /// id. The workload can then not dial the proxy's port, on any host.
    identify: bool,
    /// The container whose first process is the proxy. * is PID 1 of a sandbox that is selected
    /// by cgroup. Without it, nobody is exempt.
    #[schemars(pattern(r"^(\*|[A-Za-z0-9._-]{1,253})$"))]
    container: String,
    /// The process is exempt only while it runs this file, an absolute path in its container.
    #[schemars(length(max = VALUE_BYTES), pattern(r"^(/+[^/*]{1,63}){1,12}$"))]
    executable: String,
    /// true, the default, relays other TCP through the proxy. false refuses it, and leaves DNS on
    /// loopback alone.
    redirect: bool,
    /// true makes connect return only once the proxy has agreed, and fail with ECONNREFUSED if it
    /// refuses. Leave it false, the default, for a proxy that looks its caller up, as OpenShell does.
    confirm: bool,
}

/// How the agent answers the sandbox's DNS.
#[derive(Default, JsonSchema)]
#[schemars(default, rename_all = "camelCase", deny_unknown_fields)]
struct Dns {
    /// Names that are looked up for real. Any other gets a synthetic address, and its question
    /// never leaves the sandbox. * is one label, and ** is one or more.
    #[schemars(length(max = ITEMS), inner(pattern(HOST)))]
    resolve: Vec<String>,
    /// The IPv4 range of synthetic addresses, a /30 or larger. The default is 198.18.0.0/15.
    #[schemars(pattern(IPV4_RANGE))]
    synthetic_range: String,
    /// Resolvers for real look-ups, each an address or address:port. The default is the sandbox's
    /// own, or else the agent's.
    #[schemars(length(max = UPSTREAMS), inner(pattern(r"^[\[\]0-9A-Fa-f:.]+$")))]
    upstreams: Vec<String>,
}

/// Matches traffic that meets every field given. With neither cidrs nor hosts, it matches any
/// destination, and with both, either.
#[derive(Default, JsonSchema)]
#[schemars(default, rename_all = "camelCase", deny_unknown_fields)]
struct Rule {
    /// What events call the rule. The default is its position, such as `allow[3]`.
    #[schemars(length(min = 1, max = 253))]
    name: String,
    /// IPv4 or IPv6 ranges, or bare addresses.
    #[schemars(length(min = 1, max = ITEMS), inner(pattern(CIDR)))]
    cidrs: Vec<String>,
    /// Host names. * is one label, and ** is one or more. In an allow rule, for TCP only.
    #[schemars(length(min = 1, max = ITEMS), inner(pattern(HOST)))]
    hosts: Vec<String>,
    /// Destination ports, or ranges such as 8000-8100. The default is any.
    #[schemars(length(min = 1, max = SHORT_ITEMS))]
    ports: Vec<Port>,
    /// tcp, udp or tls. The default is tcp and udp. Only an allow rule may have tls, which is TCP that
    /// begins with a ClientHello for a name that the rule covers.
    #[schemars(length(min = 1, max = SHORT_ITEMS))]
    #[schemars(extend("items" = {"type": "string", "enum": ["tcp", "udp", "tls", "TCP", "UDP", "TLS"]}))]
    protocols: Vec<String>,
    /// User ids as the container sees them. The default is any.
    #[schemars(length(min = 1, max = SHORT_ITEMS))]
    #[schemars(extend("items" = {"type": "integer", "format": "int64", "minimum": 0, "maximum": u32::MAX - 1}))]
    uids: Vec<u32>,
    /// true keeps the names in hosts from reaching a private, loopback or link-local address. Only
    /// for an allow rule with hosts.
    public_only: bool,
    /// When the rule ends, also for open connections: a time with a zone, such as
    /// 2027-01-31T18:00:00Z.
    #[schemars(length(min = 1, max = VALUE_BYTES))]
    until: String,
    /// The bytes that one sandbox may send under this rule, such as 10Mi. Only for an allow rule.
    max_sent: Bytes,
}

/// A Kubernetes quantity.
#[derive(Default)]
struct Bytes;

impl JsonSchema for Bytes {
    fn schema_name() -> Cow<'static, str> {
        "Bytes".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "anyOf": [{"type": "integer"}, {"type": "string"}],
            "minimum": 0,
            "pattern": r"^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([KMGTPE]i|[kMGTPE]|[eE][+-]?[0-9]+)?$",
        })
    }
}

/// A number, or a string that holds a range or a number.
struct Port;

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
