//! The fields of a pod's spec from which the kubelet makes its `resolv.conf` and `/etc/hosts`.

use serde::Deserialize;

use crate::model::{DnsPolicy, PodDns};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct DnsConfig {
    nameservers: Vec<String>,
    searches: Vec<String>,
    options: Vec<DnsOption>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct DnsOption {
    name: String,
    value: Option<String>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub(super) struct HostAlias {
    ip: String,
    hostnames: Vec<String>,
}

/// A value that cannot be read is skipped, as a resolver skips it. An error would fail the whole list
/// of pods.
pub(super) fn read(policy: DnsPolicy, config: DnsConfig, aliases: &[HostAlias]) -> PodDns {
    let ndots = config.options.iter().rfind(|option| option.name == "ndots");
    let line = |alias: &HostAlias| format!("{} {}\n", alias.ip, alias.hostnames.join(" "));
    PodDns {
        policy,
        servers: config.nameservers.iter().filter_map(|server| server.parse().ok()).collect(),
        ndots: ndots.and_then(|option| option.value.as_ref()?.parse().ok()),
        searches: config.searches,
        hosts: aliases.iter().map(line).collect(),
    }
}
