//! Events as OCSF 1.8 Network Activity.

use serde_json::{Value, json};

use super::{Activity, Event, Verdict};

const NETWORK_ACTIVITY: u32 = 4001;

impl Event {
    pub fn ocsf(&self) -> Value {
        let activity = self.activity as u32;
        let stopped = self.verdict == Verdict::Deny || self.activity == Activity::Refuse;
        let (action, disposition) = match (self.audit, stopped) {
            (true, _) => ((3, "Observed"), (17, "Logged")),
            (false, true) => ((2, "Denied"), (2, "Blocked")),
            (false, false) => ((1, "Allowed"), (1, "Allowed")),
        };
        let failed = !self.audit && !matches!(self.activity, Activity::Open | Activity::Close);
        let severity = if stopped || failed { (3, "Medium") } else { (1, "Informational") };
        let actor = self.actor.as_ref();
        let mut event = json!({
            "category_uid": 4,
            "category_name": "Network Activity",
            "class_uid": NETWORK_ACTIVITY,
            "class_name": "Network Activity",
            "activity_id": activity,
            "activity_name": self.activity,
            "type_uid": NETWORK_ACTIVITY * 100 + activity,
            "time": self.time,
            "severity_id": severity.0,
            "severity": severity.1,
            "action_id": action.0,
            "action": action.1,
            "disposition_id": disposition.0,
            "disposition": disposition.1,
            "status_id": if failed { 2 } else { 1 },
            "status_detail": self.reason,
            "metadata": {
                "version": "1.8.0",
                "uid": self.subject.sandbox_id,
                "profiles": ["host", "security_control"],
                "product": {
                    "name": "Culvert",
                    "vendor_name": "Culvert",
                    "version": env!("CARGO_PKG_VERSION"),
                },
            },
            "connection_info": {
                "direction_id": 2,
                "protocol_num": self.protocol,
                "protocol_name": self.protocol_name(),
            },
            "dst_endpoint": {"domain": self.domain, "ip": self.address, "port": self.port},
            "src_endpoint": {
                "name": self.subject.name,
                "ip": self.source.map(|source| source.ip()),
                "port": self.source.map(|source| source.port()),
            },
            "actor": actor.filter(|actor| actor.pid != 0).map(|actor| json!({"process": {
                "pid": actor.pid,
                "name": actor.name,
                "path": actor.executable,
                "user": actor.uid.map(|uid| json!({"uid": uid.0.to_string()})),
            }})),
            "firewall_rule": self.rule.as_ref().map(|rule| json!({
                "name": rule.name,
                "type": "culvert",
                "uid": format!("{}/{}", rule.policy, rule.name),
            })),
            "traffic": self.traffic.map(|traffic| json!({
                "bytes_out": traffic.sent,
                "bytes_in": traffic.received,
            })),
            "duration": self.traffic.map(|traffic| traffic.milliseconds),
            "unmapped": {
                "sandbox": self.subject.name,
                "namespace": self.subject.namespace,
                "verdict": self.verdict,
                "protocol": self.protocol_name(),
                "audit": self.audit,
                "dns_question": self.question.then_some(true),
                "policy": self.rule.as_ref().map(|rule| &rule.policy),
                "proxy_status": self.proxy_status,
                "uid": actor.and_then(|actor| actor.uid),
                "host_uid": actor.map(|actor| actor.host_uid),
            },
        });
        prune(&mut event);
        event
    }
}

/// OCSF leaves out what is not known.
fn prune(value: &mut Value) {
    if let Value::Object(fields) = value {
        fields.values_mut().for_each(prune);
        fields
            .retain(|_, field| !field.is_null() && field.as_object().is_none_or(|o| !o.is_empty()));
    }
}
