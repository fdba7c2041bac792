//! Routes, opens, carries and reports one connection in the relay.

use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::{Duration, Instant};

use culvert_ebpf::{Attempt, Caller, Counter, Reason, TCP};
use tokio::net::TcpStream;

use super::buffers::Meter;
use super::handshake::{self, Failure};
use super::hello;
use super::pump::Pump;
use crate::decide::Decision;
use crate::host::clock;
use crate::model::HostUid;
use crate::policy::{Query, Rule};
use crate::serve::handover::{Progress, Record, Stream};
use crate::serve::limits::FlowLimits;
use crate::serve::sandbox::View;
use crate::serve::{Service, dns, named, tunnels};
use crate::telemetry::events::{Activity, Actor, Cause, Event, Traffic, Verdict};

/// How long one of a name's addresses may take while there are others to try.
const ATTEMPT: Duration = Duration::from_secs(3);

pub(crate) struct Connection {
    pub service: Arc<Service>,
    /// Who dialled what. Its `stream` is filled in only for a handover.
    dial: Record,
    verdict: Verdict,
    rule: Option<Arc<Rule>>,
    proxy_status: Option<u16>,
    /// The real address, if the relay looked it up.
    resolved: Option<SocketAddr>,
    /// The name is from `/etc/hosts`, so the dialled address need not be one of its own.
    is_listed: bool,
}

/// Why a connection was not opened.
pub(crate) struct Refusal(Activity, Cause);

impl Connection {
    pub(crate) fn new(service: &Arc<Service>, record: &Record) -> Self {
        let mut connection = Self {
            service: Arc::clone(service),
            dial: Record { stream: None, ..record.clone() },
            verdict: Verdict::Deny,
            rule: None,
            proxy_status: None,
            resolved: None,
            is_listed: false,
        };
        if let Some(Stream { proxy_status, resolved, .. }) = record.stream {
            (connection.proxy_status, connection.resolved) = (proxy_status, resolved);
            connection.verdict = proxy_status.map_or(Verdict::Allow, |_| Verdict::Proxy);
            let decision = connection.route(&service.sandbox.view(), None);
            if proxy_status.is_none() && decision.denial().is_none() {
                connection.rule = decision.rule;
            }
        }
        connection
    }

    /// Returns the state for a handover. `open` is the age and the progress of an open stream.
    pub(crate) fn record(&self, open: Option<(Duration, [Progress; 2])>) -> Record {
        let Self { proxy_status, resolved, .. } = *self;
        let stream = open.map(|(age, [out, back])| Stream {
            proxy_status,
            resolved,
            milliseconds: age.as_millis() as u64,
            out,
            back,
        });
        // The next agent would take a listed name for one that DNS gave, and dial its address.
        let name = self.dial.name.clone().filter(|_| stream.is_some() || !self.is_listed);
        Record { stream, name, ..self.dial.clone() }
    }

    pub(crate) fn is_dns(&self) -> bool {
        self.dial.destination.port() == 53
    }

    /// Decides on the dialled destination, or on `real` as the real address of its name.
    fn route(&self, view: &View, real: Option<SocketAddr>) -> Decision {
        let Record { destination, synthetic, uid, .. } = self.dial;
        let (name, port, uid) = (self.dial.name.as_deref(), destination.port(), HostUid(uid));
        let by_name = view.route((!synthetic).then_some(destination.ip()), name, port, uid);
        real.map_or(by_name.clone(), |to| view.route_real(by_name, name, to, uid))
    }

    /// Takes the name of a real address from `/etc/hosts`, as the file is now.
    async fn use_listed_name(&mut self) {
        dns::local::refresh(&self.service).await;
        let (view, Record { destination: to, uid, .. }) = (self.service.sandbox.view(), &self.dial);
        let dial = view.query(Some(to.ip()), self.dial.name.as_deref(), to.port(), HostUid(*uid));
        if let Some(name) = view.local.file().name_for(&view.rules, &dial) {
            (self.dial.name, self.is_listed) = (Some(Arc::clone(name)), true);
        }
    }

    pub(crate) async fn open(
        &mut self,
        workload: &mut TcpStream,
    ) -> Result<(TcpStream, Vec<u8>), Refusal> {
        if !self.dial.synthetic {
            self.use_listed_name().await;
        }
        let service = Arc::clone(&self.service);
        let (limits, view) = (&service.node.limits, service.sandbox.view());
        let decision = view.budgets.judge(self.route(&view, None), Attempt::Dial);
        self.enforce(&decision)?;
        let room =
            limits.max_handshakes.saturating_sub(service.sandbox.counters.unanswered_tunnels());
        let Some(_permit) = service.sandbox.usage.handshakes.take(room) else {
            return Err(self.over(Counter::LimitHandshakes, "unfinished handshakes"));
        };
        let (began, timeout) = (Instant::now(), limits.handshake_timeout);
        let needs_hello = decision.needs_hello();
        let opened = tokio::time::timeout(timeout, async {
            match decision.rule {
                Some(rule) => Ok((self.connect(&view, rule).await?, Vec::new())),
                None => self.tunnel().await,
            }
        });
        let opened = opened.await.unwrap_or_else(|_| {
            let by_proxy = self.verdict == Verdict::Proxy;
            service.sandbox.counters.add(Counter::ProxyTimedOut, by_proxy.into());
            let who = if by_proxy { "the proxy" } else { "the host" };
            Err(Refusal(Activity::Fail, handshake::timed_out(who, timeout).into()))
        })?;
        service.node.metrics.handshake_seconds.observe(began.elapsed().as_secs_f64());
        tunnels::confirm::agree(&service, workload);
        if needs_hello {
            self.check_hello(workload, &view, began + timeout).await?;
            let limits = self.limits(&service.sandbox.view(), &opened.0);
            let admitted = limits.admit(Attempt::Continue, self.dial.hello.len() as u64);
            admitted.map_err(|reason| self.ended(reason))?;
        }
        self.count();
        self.report(Activity::Open, None, None);
        Ok(opened)
    }

    async fn check_hello(
        &mut self,
        workload: &mut TcpStream,
        view: &View,
        deadline: Instant,
    ) -> Result<(), Refusal> {
        let hello = hello::read(workload, &mut self.dial.hello, deadline.into()).await;
        self.dial.server_name = Some(hello.name().unwrap_or_default().into());
        let decision = view.rules.judge_hello(&self.query(view), &hello);
        self.enforce(&decision)?;
        self.rule = decision.rule;
        Ok(())
    }

    /// Returns what [`Self::open`] has read from the workload.
    pub(crate) fn take_hello(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.dial.hello)
    }

    fn query(&self, view: &View) -> Query<'_> {
        let Record { destination: to, synthetic, uid, .. } = self.dial;
        view.query(
            (!synthetic).then_some(to.ip()),
            self.dial.name.as_deref(),
            to.port(),
            HostUid(uid),
        )
    }

    async fn tunnel(&mut self) -> Result<(TcpStream, Vec<u8>), Refusal> {
        self.verdict = Verdict::Proxy;
        let (to, ends) = (self.dial.destination, (self.dial.source, self.dial.listener));
        let named = |name| format!("{name}:{}", to.port());
        let authority = self.dial.name.as_ref().map_or_else(|| to.to_string(), named);
        let failure = match handshake::tunnel(&self.service, &authority, ends).await {
            Ok((stream, status, early)) => {
                self.proxy_status = Some(status);
                // No DNS question came before this dial, or the kernel's entry was evicted.
                named::offer(&self.service, to.ip());
                return Ok((stream, early));
            }
            Err(failure) => failure,
        };
        let counter = match failure {
            Failure::Refused { status, .. } => {
                self.proxy_status = Some(status);
                Counter::ProxyRefused
            }
            Failure::Unreachable(..) | Failure::Unusable(_) => Counter::ProxyUnreachable,
            Failure::Closed | Failure::Malformed(_) => Counter::ProxyMalformed,
        };
        self.service.sandbox.counters.bump(counter);
        Err(Refusal(failure.activity(), failure.to_string().into()))
    }

    /// Looks the name up if need be, and dials its addresses in turn. `deny` rules apply to each.
    /// This is for the dials that the connect hook could not send to a real address itself.
    async fn connect(&mut self, view: &View, rule: Arc<Rule>) -> Result<TcpStream, Refusal> {
        (self.verdict, self.rule) = (Verdict::Allow, Some(rule));
        let port = self.dial.destination.port();
        let needs_look_up = self.dial.synthetic || self.is_listed;
        let mut addresses = match self.dial.name.as_deref().filter(|_| needs_look_up) {
            Some(name) => named::resolve(&self.service, name).await.map_err(|error| {
                Refusal(Activity::Fail, format!("cannot resolve it: {error}").into())
            })?,
            None => vec![self.dial.destination.ip()],
        };
        named::offer(&self.service, self.dial.destination.ip());
        // A listed address is dialled only if DNS gives it too.
        if self.is_listed && addresses.contains(&self.dial.destination.ip()) {
            addresses = vec![self.dial.destination.ip()];
        }
        let mut denied = None;
        addresses.retain(|address| {
            let decision = self.route(view, Some((*address, port).into()));
            decision.denial().map(|_| denied = Some(decision)).is_none()
        });
        if let Some(decision) = denied.filter(|_| addresses.is_empty()) {
            self.enforce(&decision)?;
        }
        let mut last = "it has no address".to_owned();
        if self.is_listed {
            last += " in DNS, and its address in /etc/hosts needs a rule with cidrs";
        }
        for (index, address) in addresses.iter().enumerate() {
            let to = SocketAddr::new(*address, port);
            let timeout = if index + 1 < addresses.len() { ATTEMPT } else { Duration::MAX };
            match tokio::time::timeout(timeout, handshake::dial(&self.service, to)).await {
                Ok(Ok(stream)) => {
                    self.resolved = Some(to);
                    return Ok(stream);
                }
                Ok(Err(error)) => last = format!("cannot connect to {to}: {error}"),
                Err(_) => {}
            }
        }
        Err(Refusal(Activity::Fail, last.into()))
    }

    /// Moves bytes until the connection ends, or the rules no longer allow it.
    pub(crate) async fn carry(&mut self, pump: &mut Pump, meter: &mut Meter, began: Instant) {
        let sandbox = Arc::clone(&self.service.sandbox);
        let mut views = sandbox.view.subscribe();
        // The rules may have changed during the handshake.
        views.mark_changed();
        let (mut limits, refused) = (FlowLimits::default(), OnceLock::new());
        let (activity, reason) = loop {
            let admit = |bytes| {
                limits.admit(Attempt::Continue, bytes as u64).map_err(|reason| {
                    refused.get_or_init(|| reason);
                    io::ErrorKind::PermissionDenied.into()
                })
            };
            tokio::select! {
                biased;
                _ = views.changed() => match self.recheck(&sandbox.view()) {
                    Ok(()) => limits = self.limits(&sandbox.view(), pump.sockets()[1]),
                    Err(Refusal(_, reason)) => break (Activity::Reset, Some(reason)),
                },
                ended = poll_fn(|cx| match pump.poll(cx, &sandbox, &admit) {
                    Poll::Pending => meter.poll(cx, pump, &self.service).map(|()| None),
                    Poll::Ready(ended) => Poll::Ready(Some(ended)),
                }) => break match (ended, refused.get()) {
                    (_, Some(reason)) => (Activity::Reset, Some(self.ended(*reason).1)),
                    (Some(ended), _) => (Activity::Close, ended.err().map(|error| error.to_string().into())),
                    (None, _) => (Activity::Reset, Some(self.over(Counter::LimitBuffers, "unread data").1)),
                },
            }
        };
        let (sent, received) = pump.bytes();
        let milliseconds = began.elapsed().as_millis() as u64;
        self.report(activity, reason, Some(Traffic { sent, received, milliseconds }));
    }

    /// Fails if the current rules no longer allow this open connection.
    fn recheck(&mut self, view: &View) -> Result<(), Refusal> {
        if view.is_audited_under_fence() {
            return Err(Refusal(Activity::Reset, "audit mode redirects nothing".into()));
        }
        let (by_name, by_address) = (self.route(view, None), self.route(view, self.resolved));
        let is_expired = self.rule.as_ref().is_some_and(|rule| rule.is_expired(clock::now()));
        if is_expired && by_name.rule.is_none() && by_address.rule.is_none() {
            return Err(self.ended(Reason::Expired));
        }
        self.enforce(&by_name)?;
        self.enforce(&by_address)?;
        if self.verdict != Verdict::Allow {
            return Ok(());
        }
        self.rule = match (by_name.rule.or(by_address.rule), self.dial.server_name.as_deref()) {
            (Some(rule), _) if !rule.needs_hello() => Some(rule),
            (Some(_), Some(name)) => {
                let name = Some(name).filter(|name| !name.is_empty());
                let decision = view.rules.judge_name(&self.query(view), name);
                self.enforce(&decision)?;
                decision.rule
            }
            // A `tls` rule does not cover a flow whose beginning was not checked.
            _ => return Err(self.deny(None, "the rule that allowed it is gone".into())),
        };
        Ok(())
    }

    /// The deadline and the budgets that apply to this connection.
    fn limits(&self, view: &View, upstream: &TcpStream) -> FlowLimits {
        let limits = view.budgets.limits(self.rule.as_deref());
        let is_own = |to: IpAddr| to.is_loopback() || view.addresses.contains(&to);
        match upstream.peer_addr().is_ok_and(|to| is_own(to.ip().to_canonical())) {
            true => limits.inside(),
            false => limits,
        }
    }

    /// Refuses to go on, because a deadline has come or a budget is spent.
    fn ended(&mut self, reason: Reason) -> Refusal {
        let rule = self.rule.take().filter(|_| reason != Reason::SandboxBudget);
        self.deny(rule, Cause::Denied(reason))
    }

    /// Fails if the decision is a denial.
    fn enforce(&mut self, decision: &Decision) -> Result<(), Refusal> {
        let Some(reason) = decision.denial() else { return Ok(()) };
        Err(self.deny(decision.rule.clone(), Cause::Denied(reason)))
    }

    fn deny(&mut self, rule: Option<Arc<Rule>>, cause: Cause) -> Refusal {
        (self.verdict, self.rule) = (Verdict::Deny, rule);
        Refusal(Activity::Refuse, cause)
    }

    /// Counts and refuses a connection that is over one of the sandbox's limits.
    pub(crate) fn over(&mut self, limit: Counter, what: &str) -> Refusal {
        self.service.sandbox.counters.bump(limit);
        self.deny(None, format!("the sandbox is at its limit of {what}").into())
    }

    pub(crate) fn refuse(&self, Refusal(activity, reason): Refusal) {
        self.count();
        self.report(activity, Some(reason), None);
    }

    fn count(&self) {
        self.service.sandbox.counters.bump(match self.verdict {
            Verdict::Proxy => Counter::TcpProxy,
            Verdict::Allow => Counter::TcpAllow,
            Verdict::Deny => Counter::TcpDeny,
        });
    }

    fn report(&self, activity: Activity, reason: Option<Cause>, traffic: Option<Traffic>) {
        let Service { node, sandbox, .. } = &*self.service;
        node.emit(sandbox, || {
            let view = sandbox.view();
            let Record { pid, uid, process: name, source, .. } = self.dial;
            let mut actor = Actor::new(&Caller { pid, uid, name }, view.uid_map.as_ref());
            if activity == Activity::Refuse {
                actor.find_executable();
            }
            let to = self.resolved.unwrap_or(self.dial.destination);
            Event {
                domain: self.dial.name.clone(),
                server_name: self.dial.server_name.clone().filter(|name| !name.is_empty()),
                address: Some(to.ip()),
                port: Some(to.port()),
                source: Some(source),
                actor: (!view.is_fenced).then_some(actor),
                rule: self.rule.as_ref().map(Into::into),
                proxy_status: self.proxy_status,
                reason,
                traffic,
                ..Event::new(&view.subject, activity, self.verdict, TCP)
            }
        });
    }
}
