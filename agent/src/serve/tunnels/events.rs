//! Turns what the kernel reports of a tunnel into the event that the relay would have raised.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use culvert_ebpf::{BadAnswer, MAX_SEARCHED, TCP, Tunnel, outcome};

use crate::decide::route::Route;
use crate::host::sockets;
use crate::serve::node::Node;
use crate::serve::relay::handshake::{self, Answer, Failure};
use crate::serve::sandbox::{Sandbox, View};
use crate::telemetry::events::{Activity, Actor, Event, Traffic, Verdict};

/// For any news but a bad answer.
pub fn describe(node: &Node, sandbox: &Sandbox, tunnel: &Tunnel) -> Event {
    let view = sandbox.view();
    let age = Duration::from_nanos(tunnel.changed.saturating_sub(tunnel.began));
    let mut event = outline(&view, tunnel);
    let reason = match tunnel.outcome {
        outcome::OPENED => {
            // As for the relay, a dial is a use of its synthetic address.
            event.address.map(|address| sandbox.names.lock().name_of(address));
            node.metrics.handshake_seconds.observe(age.as_secs_f64());
            // The rules may have changed since the hook judged it.
            if matches!(super::route(&view, tunnel), Route::Deny(..)) {
                sandbox.tunnels.look.notify_one();
            }
            return Event { activity: Activity::Open, proxy_status: status(tunnel), ..event };
        }
        outcome::CLOSED | outcome::BROKEN => {
            let Tunnel { sent, received, .. } = *tunnel;
            event.traffic = Some(Traffic { sent, received, milliseconds: age.as_millis() as u64 });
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
    event.reason = Some(reason);
    // The kernel cannot tell a reset by the agent from one by the proxy.
    if let Route::Deny(rule, reason) = super::route(&view, tunnel) {
        (event.activity, event.verdict) = (Activity::Reset, Verdict::Deny);
        (event.rule, event.reason) = (rule.as_ref().map(Into::into), Some(reason.into()));
    }
    event
}

/// Also ends the wait of a workload that was refused.
pub fn describe_answer(node: &Node, sandbox: &Sandbox, record: &BadAnswer) -> Event {
    let (view, tunnel) = (sandbox.view(), &record.tunnel);
    let failure = match tunnel.outcome {
        outcome::OVERLONG => {
            if !sandbox.tunnels.overlong.swap(true, Relaxed) {
                node.wake(sandbox);
            }
            Failure::Malformed(format!("its header is over {MAX_SEARCHED} bytes"))
        }
        _ => read_refusal(record),
    };
    let mut event = Event { reason: Some(failure.to_string()), ..outline(&view, tunnel) };
    if let Failure::Refused { status, .. } = failure {
        (event.activity, event.proxy_status) = (failure.activity(), Some(status));
    }
    if event.activity == Activity::Refuse {
        event.actor.iter_mut().for_each(Actor::find_executable);
    }
    if tunnel.outcome == outcome::REFUSED
        && let Some(netns) = view.netns()
        && let Err(error) =
            sockets::abort(&netns, tunnel.proxy.into(), tunnel.source.into(), record.socket)
    {
        tracing::debug!(%error, "cannot end a refused tunnel");
    }
    event
}

fn outline(view: &View, tunnel: &Tunnel) -> Event {
    let target = super::target(view, tunnel);
    Event {
        domain: target.name,
        address: Some(target.address.ip()),
        port: Some(target.address.port()),
        source: Some(tunnel.source.into()),
        actor: Some(Actor::new(&tunnel.caller, view.uid_map.as_ref())),
        ..Event::new(&view.subject, Activity::Fail, Verdict::Proxy, TCP)
    }
}

fn status(tunnel: &Tunnel) -> Option<u16> {
    str::from_utf8(&tunnel.start[9..12]).ok()?.parse().ok()
}

/// The kernel keeps the packet in which the status ends, so the header may be cut short.
pub fn read_refusal(record: &BadAnswer) -> Failure {
    let earlier = record.tunnel.start.get(..record.tunnel.taken as usize).unwrap_or_default();
    let bytes = [earlier, record.bytes.get(..record.length as usize).unwrap_or_default()].concat();
    let line = bytes.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default();
    let parsed = Answer::parse(&bytes).transpose();
    match parsed.or_else(|| Answer::parse(&[line, b"\r\n\r\n"].concat()).transpose()) {
        Some(Ok(answer)) if record.tunnel.outcome == outcome::REFUSED => {
            let reason = answer.reason(bytes.get(answer.length..).unwrap_or_default());
            Failure::Refused { status: answer.status, reason }
        }
        Some(Err(failure)) => failure,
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
