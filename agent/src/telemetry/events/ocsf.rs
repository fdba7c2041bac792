//! Events as OCSF 1.8 Network Activity.
//!
//! Each event is serialised directly, without building a JSON value first, because a busy node
//! writes thousands a second.

use std::sync::LazyLock;

use serde::ser::{Serialize, SerializeMap, Serializer};

use super::{Activity, Event, Verdict};

const NETWORK_ACTIVITY: u32 = 4001;

static HOSTNAME: LazyLock<Option<String>> =
    LazyLock::new(|| nix::unistd::gethostname().ok()?.into_string().ok());

/// Builds a JSON object. A key marked `?` takes an `Option` and is omitted for `None`, because OCSF
/// leaves out unknown values.
macro_rules! object {
    ($($key:ident $mark:tt $value:expr),* $(,)?) => {{
        #[allow(non_camel_case_types, reason = "each field's type is named after it")]
        struct Object<$($key),*> { $($key: Option<$key>),* }
        #[allow(non_camel_case_types, reason = "each field's type is named after it")]
        impl<$($key: Serialize),*> Serialize for Object<$($key),*> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let mut map = serializer.serialize_map(None)?;
                $(if let Some(value) = &self.$key {
                    map.serialize_entry(stringify!($key).trim_start_matches("r#"), value)?;
                })*
                map.end()
            }
        }
        Object { $($key: object!(@field $mark $value)),* }
    }};
    (@field : $value:expr) => { Some($value) };
    (@field ? $value:expr) => { $value };
}

impl Event {
    pub(crate) fn ocsf(&self) -> impl Serialize {
        let stopped = self.verdict == Verdict::Deny || self.activity == Activity::Refuse;
        let (action, disposition) = match (self.audit, stopped, self.activity) {
            (true, ..) => ((3, "Observed"), (17, "Logged")),
            (false, true, _) => ((2, "Denied"), (2, "Blocked")),
            (false, false, Activity::Fail) => ((1, "Allowed"), (27, "Error")),
            (false, false, _) => ((1, "Allowed"), (1, "Allowed")),
        };
        let status = if self.is_failure() && !self.audit { (2, "Failure") } else { (1, "Success") };
        let severity = if self.is_failure() { (3, "Medium") } else { (1, "Informational") };
        let (actor, rule) = (self.actor.as_ref(), self.rule.as_ref());
        let protocol = self.protocol_name();
        let began = self.traffic.map(|traffic| self.time.saturating_sub(traffic.milliseconds));
        let container = || object! { uid: &self.subject.sandbox_id, name: &self.subject.name };
        object! {
            time: self.time,
            category_uid: 4,
            category_name: "Network Activity",
            class_uid: NETWORK_ACTIVITY,
            class_name: "Network Activity",
            activity_id: self.activity as u32,
            activity_name: self.activity,
            type_uid: NETWORK_ACTIVITY * 100 + self.activity as u32,
            severity_id: severity.0,
            severity: severity.1,
            action_id: action.0,
            action: action.1,
            disposition_id: disposition.0,
            disposition: disposition.1,
            status_id: status.0,
            status: status.1,
            status_code? self.proxy_status.map(|status| status.to_string()),
            status_detail? self.reason.as_ref(),
            metadata: object! {
                version: "1.8.0",
                uid? self.uid.as_deref(),
                profiles: ["container", "host", "security_control"],
                product: object! {
                    name: "Culvert",
                    vendor_name: "Culvert",
                    version: env!("CARGO_PKG_VERSION"),
                },
            },
            device? HOSTNAME.as_deref().map(|name| object! { type_id: 1, hostname: name }),
            // OpenShell's events have the sandbox here, so one query finds both products' events.
            // The schema defines `container` only within an endpoint, so `src_endpoint` repeats it.
            container: container(),
            connection_info: object! {
                direction_id: 2,
                protocol_num: self.protocol,
                protocol_name? (protocol != "other").then_some(protocol),
            },
            src_endpoint: object! {
                name: &self.subject.name,
                ip? self.source.map(|source| source.ip()),
                port? self.source.map(|source| source.port()),
                container: container(),
            },
            // OCSF requires an endpoint to have a name or an address, so a port alone is left out.
            dst_endpoint? (self.domain.is_some() || self.address.is_some()).then(|| object! {
                domain? self.domain.as_deref(),
                ip? self.address,
                port? self.port,
            }),
            actor? actor.filter(|actor| actor.pid != 0).map(|actor| object! {
                process: object! {
                    pid: actor.pid,
                    name: &actor.name,
                    path? actor.executable.as_deref(),
                    user? actor.uid.map(|uid| object! { uid: uid.0.to_string() }),
                },
            }),
            firewall_rule? rule.map(|rule| object! {
                name: &rule.name,
                r#type: "culvert",
                uid: format!("{}/{}", rule.policy, rule.name),
            }),
            traffic? self.traffic.map(|traffic| object! {
                bytes_out: traffic.sent,
                bytes_in: traffic.received,
            }),
            start_time? began,
            end_time? began.map(|_| self.time),
            duration? self.traffic.map(|traffic| traffic.milliseconds),
            unmapped: object! {
                sandbox: &self.subject.name,
                namespace: &self.subject.namespace,
                verdict: self.verdict,
                protocol: protocol,
                audit: self.audit,
                dns_question? self.question.then_some(true),
                server_name? self.server_name.as_deref(),
                policy? rule.map(|rule| &rule.policy),
                proxy_status? self.proxy_status,
                uid? actor.and_then(|actor| actor.uid),
                host_uid? actor.map(|actor| actor.host_uid),
            },
        }
    }
}
