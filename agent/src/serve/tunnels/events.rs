//! Describes a tunnel's record as the event that the relay would raise. Nothing here affects traffic.

use std::io;
use std::time::Duration;

use culvert_ebpf::{BadAnswer, MAX_SEARCHED, TCP, Tunnel, outcome};

use crate::serve::relay::handshake::{self, Answer, Failure};
use crate::serve::sandbox::View;
use crate::telemetry::events::{Activity, Actor, Cause, Event, Traffic, Verdict};

/// The time from the tunnel's SYN to its latest outcome.
pub(super) fn age(tunnel: &Tunnel) -> Duration {
    Duration::from_nanos(tunnel.changed.saturating_sub(tunnel.began))
}

/// Describes any outcome but a bad answer.
pub(super) fn describe(view: &View, tunnel: &Tunnel) -> Event {
    let mut event = base_event(view, tunnel);
    let reason = match tunnel.outcome {
        outcome::OPENED => {
            return Event { activity: Activity::Open, proxy_status: status(tunnel), ..event };
        }
        outcome::CLOSED | outcome::BROKEN => {
            let Tunnel { sent, received, .. } = *tunnel;
            event.traffic =
                Some(Traffic { sent, received, milliseconds: age(tunnel).as_millis() as u64 });
            (event.activity, event.proxy_status) = (Activity::Close, status(tunnel));
            if tunnel.outcome == outcome::CLOSED {
                return event;
            }
            io::Error::from(io::ErrorKind::ConnectionReset).to_string()
        }
        outcome::UNREACHABLE => Failure::Unreachable(
            tunnel.proxy.into(),
            io::Error::from_raw_os_error(libc::ECONNREFUSED),
        )
        .to_string(),
        outcome::TIMED_OUT => {
            handshake::timed_out("the proxy", Duration::from_nanos(tunnel.timeout))
        }
        outcome::UNANSWERED => Failure::Closed.to_string(),
        _ => "the workload gave up before the proxy had answered".into(),
    };
    event.reason = Some(reason.into());
    // The kernel cannot tell a reset by the agent from one by the proxy.
    let decision = super::route(view, tunnel);
    if let Some(reason) = decision.denial() {
        (event.activity, event.verdict) = (Activity::Reset, Verdict::Deny);
        event.rule = decision.rule.as_ref().map(Into::into);
        event.reason = Some(Cause::Denied(reason));
    }
    event
}

pub(super) fn describe_answer(view: &View, record: &BadAnswer) -> Event {
    let failure = match record.tunnel.outcome {
        outcome::OVERLONG => Failure::Malformed(format!("its header is over {MAX_SEARCHED} bytes")),
        _ => describe_refusal(record, view.has_credentials()),
    };
    let reason = Some(failure.to_string().into());
    let mut event = Event { reason, ..base_event(view, &record.tunnel) };
    if let Failure::Refused { status, .. } = failure {
        (event.activity, event.proxy_status) = (failure.activity(), Some(status));
    }
    if event.activity == Activity::Refuse {
        event.actor.iter_mut().for_each(Actor::find_executable);
    }
    event
}

fn base_event(view: &View, tunnel: &Tunnel) -> Event {
    Event {
        domain: super::name(tunnel).map(Into::into),
        address: Some(tunnel.destination.address.into()),
        port: Some(tunnel.destination.port.get()),
        source: Some(tunnel.source.into()),
        actor: (!view.is_fenced).then(|| Actor::new(&tunnel.caller, view.uid_map.as_ref())),
        ..Event::new(&view.subject, Activity::Fail, Verdict::Proxy, TCP)
    }
}

fn status(tunnel: &Tunnel) -> Option<u16> {
    str::from_utf8(&tunnel.start[9..12]).ok()?.parse().ok()
}

pub fn read_refusal(record: &BadAnswer) -> Failure {
    describe_refusal(record, false)
}

/// The kernel keeps the packet in which the status ends, so the header may be cut short.
fn describe_refusal(record: &BadAnswer, had_credentials: bool) -> Failure {
    let earlier = record.tunnel.start.get(..record.tunnel.taken as usize).unwrap_or_default();
    let bytes = [earlier, record.bytes.get(..record.length as usize).unwrap_or_default()].concat();
    let line = bytes.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    let parsed = Answer::parse(&bytes).transpose();
    match parsed.or_else(|| Answer::parse(&[line, b"\r\n\r\n"].concat()).transpose()) {
        Some(Ok(answer)) if record.tunnel.outcome == outcome::REFUSED => {
            let body = bytes.get(answer.length..).unwrap_or_default();
            answer.refusal(body, record.tunnel.destination.port.get(), had_credentials)
        }
        Some(Err(failure)) => failure.redacted(had_credentials),
        _ => Failure::Malformed("it has no status line".into()),
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;

    use super::*;

    fn refusal(earlier: &str, packet: &str) -> String {
        let mut record = BadAnswer { length: packet.len() as u64, ..BadAnswer::zeroed() };
        (record.tunnel.outcome, record.tunnel.taken) = (outcome::REFUSED, earlier.len() as u32);
        record.tunnel.start[..earlier.len()].copy_from_slice(earlier.as_bytes());
        record.bytes[..packet.len()].copy_from_slice(packet.as_bytes());
        read_refusal(&record).to_string()
    }

    #[test]
    fn a_refusal_is_read_from_as_much_as_the_kernel_kept() {
        let whole = "HTTP/1.1 403 No\r\n\r\n{\"detail\": \"why\"}";
        assert_eq!(refusal("", whole), "the proxy answered 403 No: why");
        assert_eq!(refusal("HTTP/1.1 4", "03 No\r\nServer: cu"), "the proxy answered 403 No");
        assert_eq!(refusal("HTTP/1.1 40", "3").trim_end(), "the proxy answered 403");
    }
}
