//! Answers the requests on the control socket.

use std::sync::Arc;

use culvert_ebpf::{TCP, UDP};

use super::{Server, Statuses};
use crate::controller::{Entry, Overview};
use crate::decide::Simulator;
use crate::explain::suggest::{self, Suggestion};
use crate::explain::{Context, Explanation, Host, NOBODY, Question};
use crate::model::HostUid;
use crate::model::status::{State, Status};
use crate::policy::Protocol;
use crate::serve::named;
use crate::serve::sandbox::Sandbox;
use crate::telemetry::events::{Destinations, Event, Filter};

type Answer<T> = Result<T, String>;

/// Finds the one sandbox that `name` identifies.
fn find(overview: &Overview, name: &str) -> Answer<Entry> {
    let entries = overview.entries.read();
    let mut found: Vec<_> =
        entries.values().filter(|entry| entry.status.subject.is_named(name)).collect();
    if found.is_empty() {
        found.extend(entries.values().filter(|entry| entry.status.is_owned_by(name)));
    }
    if let [entry] = found[..] {
        return Ok(entry.clone());
    }
    if !found.is_empty() {
        let names: Vec<_> = found.iter().map(|entry| entry.status.subject.to_string()).collect();
        return Err(format!("`{name}` could be {}: give the full name", names.join(" or ")));
    }
    let subjects = entries.values().map(|entry| &entry.status.subject);
    let scored = subjects.map(|subject| (strsim::jaro_winkler(name, &subject.name), subject));
    let nearest = scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0));
    let hint = nearest.map(|(_, subject)| format!("; did you mean {subject}?")).unwrap_or_default();
    Err(format!(
        "no sandbox is called `{name}`: it is not on this node, or no policy selects it{hint}"
    ))
}

pub(crate) fn status(overview: &Overview, name: Option<&str>) -> Answer<Statuses> {
    let counted = |Entry { status, sandbox, .. }: &Entry| Status {
        counters: sandbox.as_ref().map(|one| one.sample().by_name()).unwrap_or_default(),
        budgets: sandbox.as_ref().map(|one| one.view().budgets.status()).unwrap_or_default(),
        ..status.clone()
    };
    let mut sandboxes: Vec<_> = match name {
        Some(name) => vec![counted(&find(overview, name)?)],
        None => overview.entries.read().values().map(counted).collect(),
    };
    sandboxes.sort_by_cached_key(|status| status.subject.to_string());
    let policies = overview.policies();
    Ok(Statuses { sandboxes, policies, problem: overview.problem.read().clone() })
}

/// Calls `work` on a sandbox, with the configuration that is in the kernel now.
fn with_context<T>(
    Server { overview, node, .. }: &Server,
    name: &str,
    work: impl FnOnce(&Context, &Sandbox, &Status) -> Answer<T>,
) -> Answer<T> {
    let Entry { status, sandbox, .. } = find(overview, name)?;
    let node = node.upgrade().ok_or("the agent is stopping")?;
    let unattached = || {
        let reason = status.reason.as_deref().unwrap_or_default();
        format!("{} has no rules of its own: it is {}: {reason}", status.subject, status.state)
    };
    let sandbox = sandbox.ok_or_else(unattached)?;
    let config = node.maps.config(sandbox.id).map_err(|error| error.to_string())?;
    let view = sandbox.view();
    let config = config.or(view.link_config.as_deref().copied());
    let simulator = Simulator::live(&view.rules, config.ok_or_else(unattached)?);
    work(&Context { view: &view, simulator }, &sandbox, &status)
}

/// The same question about the sandbox's own address, if DNS answers the name with that.
fn own_address(cx: &Context, sandbox: &Sandbox, question: &Question) -> Option<Question> {
    let (view, name) = (cx.view, question.destination.host.name()?);
    let is_own = sandbox.is_called(view, name)
        && cx.simulator.has_names()
        && !view.rules.resolves(name)
        && view.rules.refuses_name(view.quarantined, name).is_none()
        && view.local.file().address_of(name).is_none();
    let mut own = is_own.then(|| question.clone())?;
    own.destination.host = Host::Address(*view.addresses.first()?);
    Some(own)
}

pub(crate) fn explain(server: &Server, name: &str, question: &Question) -> Answer<Explanation> {
    with_context(server, name, |cx, sandbox, status| {
        let first = cx.view.firsts.iter().find_map(|first| first.status());
        let user = first.map_or(NOBODY, |first| HostUid(first.uid));
        let host = &question.destination.host;
        let resolved =
            named::last_addresses(sandbox, host.name().map(|name| &**name), host.address());
        let explain =
            |question| Explanation::new(cx, Some(&sandbox.names.lock()), &resolved, user, question);
        let own = own_address(cx, sandbox, question);
        let mut answer = explain(own.as_ref().unwrap_or(question));
        if own.is_some() {
            answer.name = question.destination.host.name().cloned();
            answer.notes.push("this is the sandbox's own host name".into());
        }
        if let Some(reason) = status.reason.as_ref().filter(|_| status.state != State::Auditing) {
            answer.notes.push(format!("the sandbox is {}: {reason}", status.state));
        }
        let (host, port) = (&question.destination.host, Some(question.destination.port));
        let protocol = if question.protocol == Protocol::Tcp { TCP } else { UDP };
        let concerns = |event: &&Arc<Event>| {
            let named = host.name().is_some() && event.domain.as_ref() == host.name();
            let addressed = host.address().is_some() && event.address == host.address();
            (named || addressed)
                && (event.question || (event.port, event.protocol) == (port, protocol))
        };
        let history = sandbox.history.lock();
        let observed = history.observations().iter().map(|seen| &seen.latest);
        let last = observed.chain(history.events()).filter(concerns).max_by_key(|event| event.time);
        answer.last = last.map(|event| (**event).clone());
        Ok(answer)
    })
}

pub(crate) fn suggest(
    server: &Server,
    name: &str,
    openshell: bool,
    enforce: bool,
) -> Answer<Suggestion> {
    with_context(server, name, |cx, sandbox, status| {
        // The history is copied, so that the sandbox's traffic does not wait for this.
        let history = sandbox.history.lock().clone();
        match openshell {
            true => Ok(suggest::openshell(cx, &history)),
            false => suggest::policy(cx, &history, status.cgroup.as_deref(), enforce),
        }
    })
}

pub(crate) fn destinations(overview: &Overview, name: &str) -> Answer<Destinations> {
    let sandbox = find(overview, name)?.sandbox;
    Ok(sandbox.map(|one| one.history.lock().destinations.clone()).unwrap_or_default())
}

/// Makes the filter name its sandbox as events do, which do not know a pod's `Sandbox`.
pub(crate) fn resolve(overview: &Overview, mut filter: Filter) -> Answer<Filter> {
    if let Some(name) = &mut filter.sandbox
        && !overview.entries.read().values().any(|entry| entry.status.subject.is_named(name))
    {
        *name = find(overview, name)?.status.subject.to_string();
    }
    Ok(filter)
}

/// The `last` events that match, oldest first.
pub(crate) fn recent(overview: &Overview, filter: Filter, last: usize) -> Vec<Arc<Event>> {
    let sandboxes: Vec<_> =
        overview.entries.read().values().filter_map(|entry| entry.sandbox.clone()).collect();
    let (wanted, mut events) = (filter.matcher(), Vec::new());
    for sandbox in sandboxes {
        events.extend(sandbox.history.lock().events().filter(|event| wanted(event)).cloned());
    }
    events.sort_by_key(|event| event.time);
    events.split_off(events.len().saturating_sub(last))
}
