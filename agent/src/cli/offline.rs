//! Explaining from policy files and a manifest, with no agent and no privileges.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::{Value, json};

use crate::controller::Profile;
use crate::decide::{Rules, Simulator};
use crate::explain::{self, Explanation, NOBODY, Question};
use crate::model::{HostUid, UidMap, Workload};
use crate::policy::{self, Effective, limits};
use crate::serve::sandbox::View;
use crate::source::{cgroups, kubernetes};

/// Where a Deployment, Job or the like, a CronJob, and an agent Sandbox keep their pod.
const TEMPLATES: [&str; 3] =
    ["/spec/template", "/spec/jobTemplate/spec/template", "/spec/podTemplate"];

/// A sandbox that need not exist.
pub(crate) struct Described {
    workload: Workload,
    /// Its `runAsUser`.
    user: Option<u32>,
}

pub(crate) fn cgroup(path: &str) -> Result<Described> {
    ensure!(path.starts_with('/'), "`{path}` is not a cgroup's path: for a pod, give --pod FILE");
    Ok(Described { workload: cgroups::workload(path), user: None })
}

/// The pod that a manifest describes. `name` chooses among several.
pub(crate) fn pod(file: &Path, name: Option<&str>, namespace: &str) -> Result<Described> {
    let documents = read(file).with_context(|| format!("cannot read {}", file.display()))?;
    let objects = documents.iter().flat_map(|document| match document["items"].as_array() {
        Some(items) => items.as_slice(),
        None => std::slice::from_ref(document),
    });
    let mut pods: Vec<_> = objects.filter_map(|object| as_pod(object, namespace)).collect();
    let text =
        |pod: &Value, key: &str| pod["metadata"][key].as_str().unwrap_or_default().to_owned();
    let full = |pod: &Value| format!("{}/{}", text(pod, "namespace"), text(pod, "name"));
    let all = pods.iter().map(full).collect::<Vec<_>>().join(", ");
    ensure!(!pods.is_empty(), "{} holds no pod, and no pod template", file.display());
    pods.retain(|pod| name.is_none_or(|name| name == text(pod, "name") || name == full(pod)));
    let Ok([pod]) = <[Value; 1]>::try_from(pods) else {
        bail!("{} holds {all}: name one of them, before HOST:PORT", file.display());
    };
    let users = ["/spec/containers/0/securityContext/runAsUser", "/spec/securityContext/runAsUser"];
    let user = users.iter().find_map(|at| pod.pointer(at)?.as_u64()?.try_into().ok());
    let invalid = format!("{} in {} is not a valid pod", full(&pod), file.display());
    Ok(Described { workload: kubernetes::workload(pod).context(invalid)?, user })
}

fn read(file: &Path) -> Result<Vec<Value>> {
    let source: Box<dyn Read> = match file == Path::new("-") {
        true => Box::new(std::io::stdin()),
        false => Box::new(std::fs::File::open(file)?),
    };
    let mut bytes = Vec::new();
    source.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limits::FILE_BYTES, "it is over {} MiB", limits::FILE_BYTES >> 20);
    let text = policy::decode(&file.to_string_lossy(), &bytes)?;
    // The parser's message goes on to quote the file, which may hold secrets.
    let first_line = |error: String| anyhow!(error.lines().next().unwrap_or_default().to_owned());
    serde_saphyr::from_multiple(&text).map_err(|error| first_line(error.to_string()))
}

/// The pod as the API server would have it. One from a template takes its owner's name.
fn as_pod(object: &Value, namespace: &str) -> Option<Value> {
    let template = TEMPLATES.iter().find_map(|at| object.pointer(at));
    let pod = template.or((object["kind"] == "Pod").then_some(object))?;
    let (outer, inner) = (&object["metadata"], &pod["metadata"]);
    let name = outer["name"].as_str().or(outer["generateName"].as_str()).unwrap_or("unnamed");
    let owner = json!([{
        "apiVersion": object["apiVersion"].as_str().unwrap_or_default(),
        "kind": object["kind"], "name": name, "uid": "", "controller": true,
    }]);
    Some(json!({
        "metadata": {
            "name": name,
            "namespace": outer["namespace"].as_str().unwrap_or(namespace),
            "uid": "",
            "labels": inner["labels"],
            "annotations": inner["annotations"],
            "ownerReferences": if template.is_some() { &owner } else { &outer["ownerReferences"] },
        },
        "spec": pod["spec"],
    }))
}

pub(crate) fn explain(
    paths: &[PathBuf],
    sandbox: &Described,
    question: &Question,
) -> Result<Explanation> {
    let (workload, identity) = (&sandbox.workload, &sandbox.workload.identity);
    let selecting = policy::load(paths)?.into_iter().filter(|policy| policy.selects(identity));
    let policies: Vec<_> = selecting.map(Arc::new).collect();
    if policies.iter().all(|policy| policy.is_grant()) {
        return Ok(Explanation::unselected(identity.into(), question));
    }
    let rules = Rules::from(Effective::merge(&policies).at(jiff::Timestamp::now()));
    let (rules, profile) = (Arc::new(rules), Profile::declared(workload));
    let has_gateway = profile.is_fenced() && rules.needs_gateway();
    let mut view =
        View::new(identity, Arc::clone(if has_gateway { rules.for_gateway() } else { &rules }));
    let offence = profile.offence(&view.rules.effective.forbidden_capabilities);
    // Rules name users as the container sees them, so any map that holds them all gives one answer.
    view.uid_map = Some(UidMap::identity());
    let user = sandbox.user.map_or(NOBODY, HostUid);
    let simulator = Simulator::assumed(&view.rules, offence.is_some(), profile.is_fenced());
    let simulator = simulator.with_gateway(has_gateway);
    let cx = explain::Context { view: &view, simulator };
    let mut answer = Explanation::new(&cx, None, &[], user, question);
    let conflicts = view.rules.effective.conflicts.iter().filter(|one| !answer.notes.contains(one));
    let conflicts: Vec<_> = conflicts.cloned().collect();
    answer.notes.extend(offence.into_iter().chain(conflicts));
    Ok(answer)
}
