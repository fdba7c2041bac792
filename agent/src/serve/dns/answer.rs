//! Answers one DNS query.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use culvert_ebpf::{Counter, Reason, UDP};
use hickory_proto::op::Message;
use hickory_proto::op::ResponseCode::{self, NXDomain, NoError, Refused, ServFail};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{Name, RData, RecordType};

use super::names::Unassigned;
use super::question::{Question, host_name, reversed};
use super::search::Meaning;
use super::{cache, direct, upstream};
use crate::decide::{is_localhost, is_reserved};
use crate::model::gauge::Permit;
use crate::model::text::printable;
use crate::policy::Rule;
use crate::serve::Service;
use crate::serve::named::{self, Resolved};
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::{Activity, Cause, Event, Verdict};

pub(crate) enum Reply {
    None,
    Now(Vec<u8>),
    Later(Box<Lookup>),
}

/// A question that waits for a real resolver.
pub(crate) struct Lookup {
    request: Request,
    name: String,
    /// Set if the answer is synthetic, and waits this long for the real addresses behind it.
    direct: Option<Duration>,
    _permit: Permit,
}

struct Request {
    question: Question,
    protocol: u8,
}

enum Answer {
    /// The counter to raise, the response code, and the one record, if there is any.
    Ready(Counter, ResponseCode, Option<RData>),
    /// A real resolver has to be asked for this name.
    Forward(String, Permit),
    /// An `allow` rule may cover this name. Its look-up may take this long, if one is due.
    Direct(String, Duration),
}

/// A question that is refused or has failed, which raises an event.
struct Refusal(Counter, ResponseCode, Cause, Option<Arc<Rule>>);

pub(crate) fn answer(service: &Service, bytes: &[u8], protocol: u8) -> Reply {
    let (sandbox, now) = (&service.sandbox, Instant::now());
    let limit = service.node.limits.max_dns_rate;
    let within_rate = sandbox.counters.admit_question(limit, cache::clock().as_nanos() as u64);
    let request = match Question::parse(bytes) {
        Ok(question) => Request { question, protocol },
        Err(malformed) => {
            let cause = || Some(format!("malformed DNS message: {}", malformed.reason).into());
            report(service, Counter::DnsMalformed, protocol, |event| event.reason = cause());
            return malformed.reply.map_or(Reply::None, Reply::Now);
        }
    };
    match choose(service, &request.question, within_rate, now) {
        Ok(Answer::Ready(counter, code, data)) => {
            sandbox.counters.bump(counter);
            cache::store(service, &request.question.query, cache::MAX_FRESH);
            Reply::Now(request.question.reply_with(code, data, protocol == UDP))
        }
        Ok(Answer::Forward(name, _permit)) => {
            Reply::Later(Lookup { request, name, direct: None, _permit }.into())
        }
        Ok(Answer::Direct(name, timeout)) => {
            let is_due = Resolved::of(service, &name).time_left().is_zero();
            match sandbox
                .usage
                .handshakes
                .take(service.node.limits.max_handshakes)
                .filter(|_| is_due)
            {
                Some(_permit) => {
                    Reply::Later(Lookup { request, name, direct: Some(timeout), _permit }.into())
                }
                None => Reply::Now(request.answer_direct(service, &name)),
            }
        }
        Err(refusal) => {
            if refusal.0 == Counter::DnsDenied {
                cache::store(service, &request.question.query, Duration::ZERO);
            }
            Reply::Now(request.refuse(service, refusal))
        }
    }
}

/// The answer to a question that needs no new address and no look-up.
pub(super) enum Known {
    Ready(Counter, ResponseCode, Option<IpAddr>),
    /// The addresses of a name that may go direct, and how long it is until its next look-up.
    Direct(Vec<IpAddr>, Duration),
    /// It is whatever a real resolver last said.
    Real,
}

/// What [`choose`] would answer for a name that is no expansion, if that is settled. It changes nothing.
pub(super) fn known(service: &Service, view: &View, name: &str, kind: RecordType) -> Option<Known> {
    if view.rules.refuses_name(view.quarantined, name).is_some() {
        return Some(Known::Ready(Counter::DnsDenied, NXDomain, None));
    }
    if view.rules.resolves(name) {
        return Some(Known::Real);
    }
    let answer = match own_address(&service.sandbox, view, kind, name) {
        Some(own) => own,
        None if is_reverse(name) => return None,
        None if direct::timeout(view, kind, name).is_some() => {
            let real = Resolved::of(service, name);
            let found = direct::addresses(service, view, kind, name, &real);
            let is_settled = !found.is_empty() || real.expires != 0;
            return is_settled.then(|| Known::Direct(found, real.time_left()));
        }
        None => without_address(view, kind, name).ok()?.or_else(|| {
            let range = view.rules.effective.dns.synthetic_range;
            Some(with_address(
                kind,
                service.sandbox.names.lock().all_synthetic(name, range).next()?,
            ))
        })?,
    };
    let Answer::Ready(counter, code, data) = answer else { return None };
    Some(Known::Ready(counter, code, data.and_then(|data| data.ip_addr())))
}

fn choose(
    service: &Service,
    question: &Question,
    within_rate: bool,
    now: Instant,
) -> Result<Answer, Refusal> {
    let (sandbox, view) = (&service.sandbox, service.sandbox.view());
    if !within_rate {
        let cause = "the sandbox is at its limit of DNS questions a second".into();
        return Err(Refusal(Counter::LimitDnsRate, Refused, cause, None));
    }
    if question.query.name.is_root() {
        return Ok(Answer::Ready(Counter::DnsEmpty, NoError, None));
    }
    let Some(literal) = host_name(&question.query.name) else {
        let cause = "malformed DNS name: it is not a valid host name".into();
        return Err(Refusal(Counter::DnsMalformed, NXDomain, cause, None));
    };
    let name = match cache::meaning(service, &literal, now) {
        // For names under `dns.resolve`, the real resolver decides which of them exist.
        _ if view.rules.resolves(&literal) => &literal,
        Meaning::Name(name) => name,
        _ => return Ok(Answer::Ready(Counter::DnsExpansion, NXDomain, None)),
    };
    if let Some((reason, rule)) = view.rules.refuses_name(view.quarantined, name) {
        cache::reveal(service, name, now);
        let code = if reason == Reason::Quarantine { Refused } else { NXDomain };
        return Err(Refusal(Counter::DnsDenied, code, Cause::Denied(reason), rule));
    }
    if !view.rules.resolves(name) {
        let kind = question.query.query_type;
        let own = own_address(sandbox, &view, kind, name);
        let own =
            own.or_else(|| Some(Answer::Direct(name.into(), direct::timeout(&view, kind, name)?)));
        return own.map_or_else(|| synthesize(service, &view, kind, name, now), Ok);
    }
    let Some(permit) = sandbox.usage.handshakes.take(service.node.limits.max_handshakes) else {
        let cause = "the sandbox is at its limit of unfinished look-ups".into();
        return Err(Refusal(Counter::LimitHandshakes, ServFail, cause, None));
    };
    Ok(Answer::Forward(name.into(), permit))
}

/// Answers a question for the address of the sandbox's own host name. A workload that can set that
/// name gains nothing by it, since it can already reach its own addresses.
fn own_address(sandbox: &Sandbox, view: &View, kind: RecordType, name: &str) -> Option<Answer> {
    let family: fn(&IpAddr) -> bool = match kind {
        RecordType::A => IpAddr::is_ipv4,
        RecordType::AAAA => IpAddr::is_ipv6,
        _ => return None,
    };
    let address = view.addresses.iter().copied().find(family);
    let counter = if address.is_some() { Counter::DnsSynthetic } else { Counter::DnsEmpty };
    sandbox.is_called(view, name).then(|| Answer::Ready(counter, NoError, address.map(Into::into)))
}

fn synthesize(
    service: &Service,
    view: &View,
    kind: RecordType,
    name: &str,
    now: Instant,
) -> Result<Answer, Refusal> {
    let names = &service.sandbox.names;
    let found = |data| Ok(Answer::Ready(Counter::DnsSynthetic, NoError, Some(data)));
    let empty = |code| Ok(Answer::Ready(Counter::DnsEmpty, code, None));
    if is_reverse(name) {
        let known = reversed(name).and_then(|address| names.lock().name_of(address.into()));
        let known =
            known.and_then(|name| Name::from_labels(name.split('.').map(str::as_bytes)).ok());
        let known = known.filter(|_| kind == RecordType::PTR);
        return known.map_or(empty(NXDomain), |name| found(RData::PTR(PTR(name))));
    }
    if let Some(answer) = without_address(view, kind, name)? {
        return Ok(answer);
    }
    let (range, limit) = (view.rules.effective.dns.synthetic_range, service.node.limits.max_names);
    let address = names.lock().assign(name, range, limit, now)?;
    named::offer(service, address.into());
    Ok(with_address(kind, address))
}

pub(super) fn is_reverse(name: &str) -> bool {
    name.ends_with(".in-addr.arpa") || name.ends_with(".ip6.arpa")
}

/// Answers a question, unless that takes the name's synthetic address.
fn without_address(view: &View, kind: RecordType, name: &str) -> Result<Option<Answer>, Refusal> {
    let found = |data| Ok(Some(Answer::Ready(Counter::DnsSynthetic, NoError, Some(data))));
    let empty = |code| Ok(Some(Answer::Ready(Counter::DnsEmpty, code, None)));
    match kind {
        _ if is_reserved(name) => empty(NXDomain),
        RecordType::A if is_localhost(name) => found(Ipv4Addr::LOCALHOST.into()),
        RecordType::AAAA if is_localhost(name) => found(Ipv6Addr::LOCALHOST.into()),
        // A resolver with no IPv4 address asks only for AAAA. The mapped form reaches the relay too.
        RecordType::AAAA if view.ipv6_only => Ok(None),
        RecordType::A => Ok(None),
        // An ordinary look-up brings these questions, and does as well without their answers.
        RecordType::AAAA | RecordType::HTTPS | RecordType::SVCB | RecordType::PTR => empty(NoError),
        _ if is_localhost(name) => empty(NoError),
        _ => Err(Refusal(Counter::DnsEmpty, NoError, Cause::NotResolved(kind.to_string()), None)),
    }
}

fn with_address(kind: RecordType, address: Ipv4Addr) -> Answer {
    let data = if kind == RecordType::A { address.into() } else { address.to_ipv6_mapped().into() };
    Answer::Ready(Counter::DnsSynthetic, NoError, Some(data))
}

impl From<Unassigned> for Refusal {
    fn from(error: Unassigned) -> Self {
        let full = matches!(error, Unassigned::Full);
        let counter = if full { Counter::LimitNames } else { Counter::DnsFailed };
        Self(counter, ServFail, error.to_string().into(), None)
    }
}

impl Request {
    fn answer_direct(&self, service: &Service, name: &str) -> Vec<u8> {
        let (question, sandbox) = (&self.question, &service.sandbox);
        let real = Resolved::of(service, name);
        if let Err(error) = direct::assign(service, name, &real) {
            return self.refuse(service, error.into());
        }
        let found =
            direct::addresses(service, &sandbox.view(), question.query.query_type, name, &real);
        sandbox.counters.bump(if found.is_empty() {
            Counter::DnsEmpty
        } else {
            Counter::DnsSynthetic
        });
        cache::store(service, &question.query, real.time_left());
        let records = found.into_iter().map(|address| question.record(address.into())).collect();
        question.reply(NoError, records, self.protocol == UDP)
    }

    fn refuse(&self, service: &Service, Refusal(counter, code, cause, rule): Refusal) -> Vec<u8> {
        report(service, counter, self.protocol, |event| {
            let labels: Vec<&[u8]> = self.question.query.name.iter().collect();
            event.domain = Some(printable(&labels.join(&b'.').to_ascii_lowercase(), 300).into());
            (event.reason, event.rule) = (Some(cause), rule.as_ref().map(Into::into));
        });
        self.question.reply(code, Vec::new(), self.protocol == UDP)
    }
}

fn report(service: &Service, counter: Counter, protocol: u8, fill: impl FnOnce(&mut Event)) {
    let sandbox = &service.sandbox;
    sandbox.counters.bump(counter);
    service.node.emit(sandbox, || {
        let activity =
            if counter == Counter::DnsFailed { Activity::Fail } else { Activity::Refuse };
        let mut event = Event::new(&sandbox.view().subject, activity, Verdict::Deny, protocol);
        (event.question, event.port) = (true, Some(53));
        fill(&mut event);
        event
    });
}

impl Lookup {
    pub(crate) async fn finish(self, service: &Arc<Service>) -> Vec<u8> {
        let (request, sandbox) = (&self.request, &service.sandbox);
        if let Some(timeout) = self.direct {
            // The look-up leaves its result in the entry of the name's address, so that comes first.
            if direct::assign(service, &self.name, &Resolved::of(service, &self.name)).is_ok() {
                let _ = tokio::time::timeout(timeout, named::refresh(service, &self.name)).await;
            }
            return request.answer_direct(service, &self.name);
        }
        named::check_firewall(service);
        let answer = upstream::ask(service, &self.name, request.question.query.query_type).await;
        let answer = answer.and_then(|answer| {
            for address in upstream::addresses_in(&answer) {
                let saved = sandbox.names.lock().remember(address, &self.name);
                // A synthetic address keeps its own name, whatever a real resolver says.
                named::offer(service, address);
                saved?;
            }
            Ok(answer)
        });
        match answer {
            Ok(mut answer) => {
                sandbox.counters.bump(Counter::DnsResolved);
                cache::store_real(service, &request.question.query, &self.name, &answer);
                // The client may have spelt the name in other capitals, or with a search domain.
                let sent = answer.queries.pop().map(|query| query.name);
                for record in &mut answer.answers {
                    if Some(&record.name) == sent.as_ref() {
                        record.name = request.question.query.name.clone();
                    }
                }
                let code = answer.metadata.response_code;
                if code == NXDomain {
                    cache::reveal(service, &self.name, Instant::now());
                }
                request.question.reply(code, answer.answers, request.protocol == UDP)
            }
            // The code is not NXDOMAIN, since a client would cache that.
            Err(error) => {
                let cause = error.to_string().into();
                request.refuse(service, Refusal(Counter::DnsFailed, ServFail, cause, None))
            }
        }
    }
}

/// Learns names from an answer that an audited sandbox received.
pub(crate) fn observe(sandbox: &Sandbox, bytes: &[u8]) {
    // A message of this size cannot hold 256 records, whatever its header claims.
    let plausible = matches!(bytes.get(4..12), Some([0, 1, 0, _, 0, _, 0, _]));
    let Some(answer) = plausible.then(|| Message::from_vec(bytes).ok()).flatten() else { return };
    let Some(name) = answer.queries.first().and_then(|query| host_name(&query.name)) else {
        return;
    };
    let mut names = sandbox.names.lock();
    upstream::addresses_in(&answer).for_each(|address| names.observe(address, &name));
}
