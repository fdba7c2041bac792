//! Reads an event back from the OCSF that `culvert events --json` prints, in any release.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::model::{ContainerUid, HostUid, Subject};
use crate::telemetry::events::{Activity, Actor, Event, RuleName, Traffic, Verdict};

#[derive(Deserialize)]
struct Ocsf {
    time: u64,
    activity_name: Activity,
    status_detail: Option<String>,
    metadata: Identified,
    container: Option<Identified>,
    connection_info: Connection,
    src_endpoint: Endpoint,
    #[serde(default)]
    dst_endpoint: Endpoint,
    actor: Option<Caller>,
    firewall_rule: Option<Rule>,
    traffic: Option<Bytes>,
    duration: Option<u64>,
    unmapped: Unmapped,
}

#[derive(Deserialize)]
struct Identified {
    uid: Option<String>,
}

#[derive(Deserialize)]
struct Connection {
    protocol_num: u8,
}

#[derive(Default, Deserialize)]
struct Endpoint {
    domain: Option<Arc<str>>,
    ip: Option<IpAddr>,
    port: Option<u16>,
}

#[derive(Deserialize)]
struct Caller {
    process: Process,
}

#[derive(Default, Deserialize)]
struct Process {
    pid: u32,
    name: String,
    path: Option<String>,
}

#[derive(Deserialize)]
struct Rule {
    name: String,
}

#[derive(Deserialize)]
struct Bytes {
    bytes_out: u64,
    bytes_in: u64,
}

#[derive(Deserialize)]
struct Unmapped {
    sandbox: String,
    namespace: String,
    verdict: Verdict,
    audit: bool,
    dns_question: Option<IgnoredAny>,
    server_name: Option<Arc<str>>,
    policy: Option<Arc<str>>,
    proxy_status: Option<u16>,
    uid: Option<ContainerUid>,
    host_uid: Option<HostUid>,
}

pub(super) fn read(line: &str) -> serde_json::Result<Event> {
    let ocsf: Ocsf = serde_json::from_str(line)?;
    let Ocsf { unmapped, src_endpoint: source, dst_endpoint: destination, .. } = ocsf;
    let (uid, sandbox_id) = match ocsf.container {
        Some(container) => (ocsf.metadata.uid, container.uid),
        // Before events had ids, this field held the sandbox's.
        None => (None, ocsf.metadata.uid),
    };
    let sandbox_id = sandbox_id.unwrap_or_default();
    let subject = Subject { name: unmapped.sandbox, namespace: unmapped.namespace, sandbox_id };
    let Process { pid, name, path } = ocsf.actor.map(|actor| actor.process).unwrap_or_default();
    let actor = |host_uid| Actor { pid, name, executable: path, host_uid, uid: unmapped.uid };
    let rule = |(policy, Rule { name })| RuleName { policy, name };
    let traffic = |(Bytes { bytes_out: sent, bytes_in: received }, milliseconds)| Traffic {
        sent,
        received,
        milliseconds,
    };
    let protocol = ocsf.connection_info.protocol_num;
    Ok(Event {
        uid,
        time: ocsf.time,
        audit: unmapped.audit,
        question: unmapped.dns_question.is_some(),
        domain: destination.domain,
        server_name: unmapped.server_name,
        address: destination.ip,
        port: destination.port,
        source: source.ip.zip(source.port).map(SocketAddr::from),
        actor: unmapped.host_uid.map(actor),
        rule: unmapped.policy.zip(ocsf.firewall_rule).map(rule),
        reason: ocsf.status_detail.map(Into::into),
        proxy_status: unmapped.proxy_status,
        traffic: ocsf.traffic.zip(ocsf.duration).map(traffic),
        ..Event::new(&Arc::new(subject), ocsf.activity_name, unmapped.verdict, protocol)
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn full() -> Event {
        serde_json::from_value(json!({
            "uid": "e1", "time": 9000, "activity": "Close", "verdict": "proxy", "audit": true,
            "subject": {"name": "web", "namespace": "agents", "sandbox_id": "7f3c"},
            "protocol": 6, "question": true, "domain": "example.com", "server_name": "a.example.com",
            "address": "2001:db8::1", "port": 443, "source": "10.0.0.2:4000",
            "actor": {"pid": 7, "name": "curl", "executable": "/curl", "host_uid": 100001, "uid": 1},
            "rule": {"policy": "agents/base", "name": "api"}, "reason": "a cause",
            "proxy_status": 200, "traffic": {"sent": 1, "received": 2, "milliseconds": 3},
        }))
        .unwrap()
    }

    #[test]
    fn an_event_is_the_same_after_it_was_written_and_read() {
        let bare = Event::new(&Arc::default(), Activity::Refuse, Verdict::Deny, 1);
        for event in [full(), bare] {
            assert_eq!(read(&serde_json::to_string(&event.ocsf()).unwrap()).unwrap(), event);
        }
    }

    #[test]
    fn the_first_release_has_the_sandbox_id_in_place_of_the_events() {
        let mut ocsf = serde_json::to_value(full().ocsf()).unwrap();
        ocsf.as_object_mut().unwrap().remove("container");
        ocsf["metadata"]["uid"] = "7f3c".into();
        assert_eq!(read(&ocsf.to_string()).unwrap(), Event { uid: None, ..full() });
    }
}
