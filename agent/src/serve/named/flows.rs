//! The connections that went direct under a name: their events, and their fate when the rules change.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use culvert_ebpf::{Attempt, Counter, NamedFlow, Reason, TCP, clause, named, request};

use super::refresh_on_use;
use crate::host::clock;
use crate::kernel;
use crate::model::HostUid;
use crate::policy::{Mode, Rule};
use crate::serve::Service;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::{Activity, Actor, Cause, Event, Traffic, Verdict};

/// Approves or aborts each open connection under the sandbox's view, before the kernel is given the
/// same settings. One that this misses has its packets dropped until it has been judged.
pub(crate) fn judge_open(service: &Service) {
    let Service { node, sandbox, netns, .. } = service;
    let view = sandbox.view();
    // Listing walks all of the kernel's TCP sockets, which most sandboxes can be spared.
    if sandbox.counters.get(Counter::TcpAllow) == 0 || view.rules.effective.mode == Mode::Audit {
        return;
    }
    let judge = |flow: NamedFlow| judge(node, sandbox, &view, &flow);
    let judged = match service.gateway {
        Some(_) => {
            node.maps.gateway_flows.live(sandbox.id).map(|all| all.into_iter().for_each(judge))
        }
        None => (node.maps.names.flows(netns, sandbox.id))
            .and_then(|mut flows| flows.try_for_each(|flow| flow.map(judge))),
    };
    if let Err(error) = judged {
        tracing::warn!(%error, "cannot list a sandbox's connections");
    }
}

fn judge(node: &Node, sandbox: &Sandbox, view: &View, flow: &NamedFlow) {
    match allowing_rule(view, flow, name(sandbox, flow).as_deref()) {
        Ok(rule) => {
            let rule = view.rules.position_of(&rule);
            if let Err(error) = node.maps.names.approve(flow, view.generation, rule) {
                tracing::warn!(%error, "cannot approve an open connection");
            }
        }
        Err(_) if view.is_fenced => revoke(sandbox, flow),
        Err(_) => abort(view, flow),
    }
}

/// Ends a connection that a fence translates. Until that succeeds, the fence drops its packets, and
/// asks again at each one.
fn revoke(sandbox: &Sandbox, flow: &NamedFlow) {
    let Some(service) = sandbox.table.lock().service() else { return };
    if let Err(error) = kernel::reset_in_gateway(&service.netns, &flow.reset_request()) {
        tracing::warn!(%error, "cannot reset an open connection");
    }
}

pub(crate) fn abort(view: &View, flow: &NamedFlow) {
    view.abort(flow.source, flow.peer, flow.interface, flow.socket);
}

/// The record holds only the start of a long name, which its address then has to supply.
pub(crate) fn name(sandbox: &Sandbox, flow: &NamedFlow) -> Option<Arc<str>> {
    let (text, address) = (bytemuck::bytes_of(&flow.text), flow.dialled.address.into());
    if let Some(whole) = text.get(..flow.length as usize) {
        return str::from_utf8(whole).ok().map(Into::into);
    }
    let (from_dns, file) = (sandbox.names.lock().peek(address), sandbox.view().local.file());
    let mut names = from_dns.iter().chain(file.names_of(address));
    names
        .find(|name| name.len() == flow.length as usize && name.as_bytes().starts_with(text))
        .cloned()
}

/// The current rule that allows a connection, or else why none does, with the rule that says so.
fn allowing_rule(
    view: &View,
    flow: &NamedFlow,
    name: Option<&str>,
) -> Result<Arc<Rule>, (Cause, Option<Arc<Rule>>)> {
    let (to, uid) = (SocketAddr::from(flow.dialled), HostUid(flow.caller.uid));
    let address = Some(to.ip()).filter(|address| !view.is_synthetic(*address));
    let by_name = view.route(address, name, to.port(), uid);
    let is_checked = by_name.needs_hello() && flow.flags & u32::from(clause::TLS) != 0;
    let decision = view.route_real(by_name, name, flow.real.into(), uid);
    let decision = view.budgets.judge(decision, Attempt::Continue);
    // A `tls` rule does not cover a flow whose beginning was not checked.
    let covers = decision.denial().is_none() && (is_checked || !decision.needs_hello());
    let expired = view.rule(flow.ruleset, flow.rule).filter(|own| own.is_expired(clock::now()));
    match (decision.denial(), decision.rule) {
        (_, Some(rule)) if covers => Ok(rule),
        (_, None) if expired.is_some() => Err((Cause::Denied(Reason::Expired), expired.cloned())),
        (Some(reason), rule) => Err((Cause::Denied(reason), rule)),
        (None, _) => Err(("the rule that allowed it is gone".into(), None)),
    }
}

/// Handles a record from the kernel.
pub(crate) fn on_record(node: &Node, sandbox: &Sandbox, flow: &NamedFlow) {
    let view = sandbox.view();
    match flow.request {
        request::APPROVE => return judge(node, sandbox, &view, flow),
        request::ABORT => return abort(&view, flow),
        _ => {}
    }
    if matches!(flow.state, named::REFUSED | named::UNANSWERED) {
        let service = sandbox.table.lock().service();
        service.iter().for_each(|service| super::check_firewall(service));
    }
    if !matches!(flow.state, named::CLOSED | named::BROKEN) {
        // A dial keeps its synthetic address from being given to another name.
        sandbox.names.lock().name_of(flow.dialled.address.into());
        refresh_on_use(sandbox, flow.dialled.address.into());
    }
    node.events.publish(&sandbox.history, describe(&view, flow, name(sandbox, flow)));
}

fn describe(view: &View, flow: &NamedFlow, name: Option<Arc<str>>) -> Event {
    let to = SocketAddr::from(flow.real);
    let failed = |why| (Activity::Fail, Some(format!("cannot connect to {to}: {why}")));
    let (activity, reason) = match flow.state {
        named::OPEN => (Activity::Open, None),
        named::CLOSED => (Activity::Close, None),
        named::BROKEN => (Activity::Close, Some(io::ErrorKind::ConnectionReset.to_string())),
        named::REFUSED => failed(io::Error::from_raw_os_error(libc::ECONNREFUSED).to_string()),
        _ => failed("the attempt ended before it had answered".into()),
    };
    let NamedFlow { sent, received, .. } = *flow;
    let milliseconds = flow.ended.saturating_sub(flow.began) / 1_000_000;
    let mut event = Event {
        server_name: name.clone().filter(|_| flow.flags & u32::from(clause::SAME_NAME) != 0),
        domain: name,
        address: Some(to.ip()),
        port: Some(to.port()),
        source: Some(flow.source.into()),
        actor: (!view.is_fenced).then(|| Actor::new(&flow.caller, view.uid_map.as_ref())),
        rule: view.rule(flow.ruleset, flow.rule).map(Into::into),
        reason: reason.map(Into::into),
        traffic: (activity == Activity::Close).then_some(Traffic { sent, received, milliseconds }),
        ..Event::new(&view.subject, activity, Verdict::Allow, TCP)
    };
    // The kernel cannot tell an abort by the agent from a reset by the host.
    let may_be_cut = matches!(flow.state, named::BROKEN | named::UNANSWERED);
    if let Some((cause, rule)) =
        may_be_cut.then(|| allowing_rule(view, flow, event.domain.as_deref()).err()).flatten()
    {
        (event.activity, event.verdict) = (Activity::Reset, Verdict::Deny);
        (event.reason, event.rule) = (Some(cause), rule.as_ref().map(Into::into));
    } else if activity == Activity::Close && event.rule.is_none() {
        // Its rule set has been replaced since.
        let (uid, name) = (HostUid(flow.caller.uid), event.domain.as_deref());
        event.rule = view.route(None, name, to.port(), uid).rule.as_ref().map(Into::into);
    }
    event
}
