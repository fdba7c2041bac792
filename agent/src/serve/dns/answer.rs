//! Answers one DNS query.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use culvert_ebpf::{Counter, Reason, UDP};
use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::rdata::PTR;
use hickory_proto::rr::{Name, RData, RecordType};

use super::names::Unassigned;
use super::question::{Question, host_name, reversed};
use super::search::Meaning;
use super::upstream;
use crate::decide::is_localhost;
use crate::model::gauge::Permit;
use crate::model::text::printable;
use crate::policy::Rule;
use crate::serve::sandbox::{Sandbox, View};
use crate::serve::{Service, tunnels};
use crate::telemetry::events::{Activity, Cause, Event, Verdict};

pub enum Reply {
    None,
    Now(Vec<u8>),
    Later(Box<Lookup>),
}

/// A question that waits for a real resolver.
pub struct Lookup {
    request: Request,
    name: String,
    _permit: Permit,
}

struct Request {
    question: Question,
    protocol: u8,
}

pub fn answer(service: &Service, bytes: &[u8], protocol: u8) -> Reply {
    let (sandbox, limits, now) = (&service.sandbox, &service.node.limits, Instant::now());
    let within_rate = sandbox.usage.questions.admit(limits.max_dns_rate, now);
    let request = match Question::parse(bytes) {
        Ok(question) => Request { question, protocol },
        Err(malformed) => {
            let reason = || format!("malformed DNS message: {}", malformed.reason);
            report(service, Counter::DnsMalformed, protocol, |event| {
                event.reason = Some(reason().into())
            });
            return malformed.reply.map_or(Reply::None, Reply::Now);
        }
    };
    let refuse = |counter, code, reason: &str| {
        Reply::Now(request.refuse(service, counter, code, reason.into(), None))
    };
    if !within_rate {
        let reason = "the sandbox is at its limit of DNS questions a second";
        return refuse(Counter::LimitDnsRate, ResponseCode::Refused, reason);
    }
    if request.question.query.name.is_root() {
        return request.reply(sandbox, Counter::DnsEmpty, ResponseCode::NoError, None);
    }
    let Some(literal) = host_name(&request.question.query.name) else {
        let reason = "malformed DNS name: it is not a valid host name";
        return refuse(Counter::DnsMalformed, ResponseCode::NXDomain, reason);
    };

    let view = sandbox.view();
    let meaning = sandbox.resolver.meaning(&literal, now);
    let is_real = |name| view.rules.resolves(name);
    let name = match meaning {
        Meaning::Name(name) if !is_real(&literal) => name,
        // For names under `dns.resolve`, the real resolver decides which of them exist.
        _ if is_real(&literal) => &literal,
        _ => return request.reply(sandbox, Counter::DnsExpansion, ResponseCode::NXDomain, None),
    };
    if let Some(refusal) = view.rules.refuses_name(view.quarantined, name)
        && let Some(reason) = refusal.denial()
    {
        let code = match reason {
            Reason::Quarantine => ResponseCode::Refused,
            _ => ResponseCode::NXDomain,
        };
        let (cause, rule) = (Cause::Denied(reason), refusal.rule.as_ref());
        return Reply::Now(request.refuse(service, Counter::DnsDenied, code, cause, rule));
    }
    if !is_real(name) {
        return synthesize(service, &view, &request, name, now);
    }
    match sandbox.usage.handshakes.take(limits.max_handshakes) {
        Some(permit) => {
            Reply::Later(Box::new(Lookup { request, name: name.into(), _permit: permit }))
        }
        None => {
            let reason = "the sandbox is at its limit of unfinished look-ups";
            refuse(Counter::LimitHandshakes, ResponseCode::ServFail, reason)
        }
    }
}

fn synthesize(
    service: &Service,
    view: &View,
    request: &Request,
    name: &str,
    now: Instant,
) -> Reply {
    let (sandbox, kind) = (&service.sandbox, request.question.query.query_type);
    let found =
        |data| request.reply(sandbox, Counter::DnsSynthetic, ResponseCode::NoError, Some(data));
    if name.ends_with(".in-addr.arpa") || name.ends_with(".ip6.arpa") {
        let known = reversed(name).and_then(|address| sandbox.names.lock().name_of(address.into()));
        let known =
            known.and_then(|name| Name::from_labels(name.split('.').map(str::as_bytes)).ok());
        return match known.filter(|_| kind == RecordType::PTR) {
            Some(name) => found(RData::PTR(PTR(name))),
            None => request.reply(sandbox, Counter::DnsEmpty, ResponseCode::NXDomain, None),
        };
    }
    let is_local = is_localhost(name);
    match kind {
        RecordType::A if is_local => return found(Ipv4Addr::LOCALHOST.into()),
        RecordType::AAAA if is_local => return found(Ipv6Addr::LOCALHOST.into()),
        // A resolver with no IPv4 address asks only for AAAA. The mapped form reaches the relay too.
        RecordType::AAAA if view.ipv6_only => {}
        RecordType::A => {}
        _ => return request.reply(sandbox, Counter::DnsEmpty, ResponseCode::NoError, None),
    }
    let (range, limit) = (view.rules.effective.dns.synthetic_range, service.node.limits.max_names);
    let assigned = sandbox.names.lock().assign(name, range, limit, now);
    if let Ok(address) = assigned
        && sandbox.names.lock().mark_offered(address, view.tunnel_key)
    {
        tunnels::offer(service, view, address.into(), Some(name));
    }
    match assigned {
        Ok(address) if kind == RecordType::A => found(address.into()),
        Ok(address) => found(address.to_ipv6_mapped().into()),
        Err(error) => {
            let full = matches!(error, Unassigned::Full);
            let counter = if full { Counter::LimitNames } else { Counter::DnsFailed };
            let cause = error.to_string().into();
            Reply::Now(request.refuse(service, counter, ResponseCode::ServFail, cause, None))
        }
    }
}

impl Request {
    fn reply(
        &self,
        sandbox: &Sandbox,
        counter: Counter,
        code: ResponseCode,
        data: Option<RData>,
    ) -> Reply {
        sandbox.counters.bump(counter);
        Reply::Now(self.question.reply_with(code, data, self.protocol == UDP))
    }

    fn refuse(
        &self,
        service: &Service,
        counter: Counter,
        code: ResponseCode,
        cause: Cause,
        rule: Option<&Arc<Rule>>,
    ) -> Vec<u8> {
        report(service, counter, self.protocol, |event| {
            let labels: Vec<&[u8]> = self.question.query.name.iter().collect();
            event.domain = Some(printable(&labels.join(&b'.').to_ascii_lowercase(), 300).into());
            (event.reason, event.rule) = (Some(cause), rule.map(Into::into));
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
    pub async fn finish(self, service: &Service) -> Vec<u8> {
        let (request, sandbox) = (&self.request, &service.sandbox);
        let answer = upstream::ask(service, &self.name, request.question.query.query_type).await;
        let answer = answer.and_then(|answer| {
            let view = sandbox.view();
            for address in upstream::addresses_in(&answer) {
                let saved = sandbox.names.lock().remember(address, &self.name);
                // A synthetic address keeps its own name, whatever a real resolver says.
                let name = sandbox.names.lock().peek(address);
                tunnels::offer(service, &view, address, name.as_deref());
                saved?;
            }
            Ok(answer)
        });
        match answer {
            Ok(mut answer) => {
                sandbox.counters.bump(Counter::DnsResolved);
                // The client may have spelt the name in other capitals, or with a search domain.
                let sent = answer.queries.pop().map(|query| query.name);
                for record in &mut answer.answers {
                    if Some(&record.name) == sent.as_ref() {
                        record.name = request.question.query.name.clone();
                    }
                }
                let code = answer.metadata.response_code;
                request.question.reply(code, answer.answers, request.protocol == UDP)
            }
            // The code is not NXDOMAIN, since a client would cache that.
            Err(error) => {
                let cause = error.to_string().into();
                request.refuse(service, Counter::DnsFailed, ResponseCode::ServFail, cause, None)
            }
        }
    }
}

/// Learns names from an answer that an audited sandbox received.
pub fn observe(sandbox: &Sandbox, bytes: &[u8]) {
    // A message of this size cannot hold 256 records, whatever its header claims.
    let plausible = matches!(bytes.get(4..12), Some([0, 1, 0, _, 0, _, 0, _]));
    let Some(answer) = plausible.then(|| Message::from_vec(bytes).ok()).flatten() else { return };
    let Some(name) = answer.queries.first().and_then(|query| host_name(&query.name)) else {
        return;
    };
    let mut names = sandbox.names.lock();
    upstream::addresses_in(&answer).for_each(|address| names.observe(address, &name));
}
