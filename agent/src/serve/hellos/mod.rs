//! The agent's part in the kernel's check of ClientHellos.
//!
//! The kernel passes a hello for the dialled name by itself. The agent judges any other name,
//! reports refusals, and aborts the refused sockets, which the kernel cannot do.

mod watch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use culvert_ebpf::{Counter, HelloCheck, Reason, TCP, clause, hello_state as state};

pub(super) use watch::watch;

use crate::decide::{Decision, Simulator};
use crate::model::HostUid;
use crate::policy::{Mode, Query};
use crate::serve::named;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::{Activity, Actor, Cause, Event, Verdict};

/// One check, with what the agent knows about its connection.
struct Hello<'a> {
    node: &'a Node,
    sandbox: &'a Sandbox,
    view: Arc<View>,
    check: &'a HelloCheck,
    dialled: Option<Arc<str>>,
}

/// Handles a record from the kernel.
pub(super) fn on_record(node: &Node, sandbox: &Sandbox, check: &HelloCheck) {
    let hello = Hello::new(node, sandbox, check);
    match check.state {
        state::ASKED => hello.answer(),
        state::REFUSED => hello.on_refusal(),
        state::AUDITED => hello.audit(),
        state::PASSED => {
            hello.report(Activity::Open, &hello.judge());
            // The rules may have changed since its name was approved.
            hello.cut_if_denied();
        }
        _ => {}
    }
}

impl<'a> Hello<'a> {
    fn new(node: &'a Node, sandbox: &'a Sandbox, check: &'a HelloCheck) -> Self {
        let (view, address) = (sandbox.view(), check.flow.dialled.address.into());
        let dialled = if check.flow.flags & u32::from(clause::TLS) != 0 {
            named::name(sandbox, &check.flow)
        } else {
            let observed = sandbox.names.lock().observed(address);
            observed.or_else(|| view.local.file().main_name(address).cloned())
        };
        Self { node, sandbox, view, check, dialled }
    }

    fn dial(&self) -> Query<'_> {
        let (view, flow) = (&self.view, &self.check.flow);
        let to = SocketAddr::from(flow.dialled);
        let address = Some(to.ip()).filter(|address| !view.is_synthetic(*address));
        view.query(address, self.dialled.as_deref(), to.port(), HostUid(flow.caller.uid))
    }

    fn judge(&self) -> Decision {
        self.view.rules.judge_name(&self.dial(), self.check.parser.name())
    }

    /// An approved hello leaves when TCP next tries to send it.
    fn answer(&self) {
        let decision = self.judge();
        if decision.denial().is_some() {
            self.sandbox.counters.bump(Counter::TcpDeny);
            self.report(Activity::Refuse, &decision);
            self.abort();
        } else if let Err(error) = self.node.maps.hellos.approve(&self.check.approval) {
            tracing::warn!(%error, "cannot approve the name in a ClientHello");
        }
    }

    fn on_refusal(&self) {
        let reason =
            bytemuck::checked::try_cast(self.check.reason as u8).unwrap_or(Reason::Internal);
        self.report(Activity::Refuse, &self.view.rules.refuse_hello(&self.dial(), reason));
        if reason == Reason::UnreadableHello
            && !self.sandbox.has_unreadable_hello.swap(true, Relaxed)
        {
            // The kernel asks for the abort at TCP's next attempt. A client that then tries again
            // finds that the controller has moved the sandbox to the relay.
            self.node.wake(self.sandbox);
        } else {
            self.abort();
        }
    }

    /// Reports a hello that would be refused. The dial has had its own event.
    fn audit(&self) {
        let (rules, dial) = (&self.view.rules, self.dial());
        let simulator = Simulator::assumed(rules, self.view.quarantined, false);
        let decision = rules.judge_hello(&dial, &self.check.parser);
        if simulator.by_name(&dial).needs_hello() && decision.denial().is_some() {
            self.sandbox.counters.bump(Counter::AuditTcpDeny);
            self.report(Activity::Refuse, &decision);
        }
    }

    /// Judges the name of an open connection again. Its dial is judged like any other's.
    fn cut_if_denied(&self) {
        let (rules, decision) = (&self.view.rules, self.judge());
        let is_enforced = rules.effective.mode == Mode::Enforce;
        if is_enforced
            && decision.denial().is_some()
            && rules.route(false, &self.dial()).needs_hello()
        {
            self.report(Activity::Reset, &decision);
            self.abort();
        }
    }

    fn abort(&self) {
        named::abort(&self.view, &self.check.flow);
    }

    fn report(&self, activity: Activity, decision: &Decision) {
        let (view, flow) = (&self.view, &self.check.flow);
        let (to, is_open) = (SocketAddr::from(flow.real), activity == Activity::Open);
        let mut actor = Actor::new(&flow.caller, view.uid_map.as_ref());
        if activity == Activity::Refuse {
            actor.find_executable();
        }
        let verdict = if is_open { Verdict::Allow } else { Verdict::Deny };
        let event = Event {
            audit: self.check.state == state::AUDITED,
            domain: self.dialled.clone(),
            server_name: self.check.parser.name().map(Into::into),
            address: Some(to.ip()),
            port: Some(to.port()),
            source: Some(flow.source.into()),
            actor: Some(actor),
            rule: decision.rule.as_ref().map(Into::into),
            reason: decision.denial().filter(|_| !is_open).map(Cause::Denied),
            ..Event::new(&view.subject, activity, verdict, TCP)
        };
        self.node.events.publish(&self.sandbox.history, event);
    }
}
