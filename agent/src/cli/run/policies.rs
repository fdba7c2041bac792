//! The policies for one command, from files and from `--allow`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};

use crate::explain::Destination;
use crate::policy::{self, API_VERSION, CLUSTER_KIND, Mode, Policy};

/// The rule that `HOST[:PORT]` stands for.
pub(crate) fn allow_rule(text: &str) -> Result<Value, String> {
    if text.contains("://") {
        return Err("give a host and perhaps a port, such as example.com:443, and not a URL".into());
    }
    let (host, port) = Destination::split(text);
    let is_address =
        host.split('/').next().is_some_and(|ip| ip.parse::<std::net::IpAddr>().is_ok());
    let mut rule = json!({"name": text, (if is_address { "cidrs" } else { "hosts" }): [host]});
    if let Some(port) = port {
        rule["ports"] = json!([port]);
    }
    let checked = with_spec(json!({"allow": [&rule]}));
    checked.map(|_| rule).map_err(|error| error.message)
}

/// Makes a policy from a `spec` given on the command line. Its selector is replaced later.
pub(crate) fn with_spec(mut spec: Value) -> Result<Policy, policy::Error> {
    spec["selector"] = json!({"cgroups": ["/*"]});
    let metadata = json!({"name": "command-line"});
    policy::from_json(
        &json!({"apiVersion": API_VERSION, "kind": CLUSTER_KIND, "metadata": metadata, "spec": spec}),
    )
}

/// Unless a file names a proxy, only `allow` rules pass.
pub(crate) fn gather(files: &[PathBuf], allow: Vec<Value>) -> Result<Vec<Policy>> {
    let mut policies = policy::load(files)?;
    let mode = policies.iter().map(|policy| policy.mode).max().unwrap_or(Mode::Enforce);
    let mut spec = json!({"mode": mode, "allow": allow});
    if !policies.iter().any(Policy::has_proxy) {
        spec["proxy"] = json!({"redirect": false});
    }
    policies.push(with_spec(spec)?);
    Ok(policies)
}
