//! Reads the ring buffer, and acts on what the programs report.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use culvert_ebpf::{BadAnswer, Port, SeenAnswer, TCP, Tunnel, reason, verdict};

use crate::decide::route;
use crate::explain::{self, Dial, Outcome, Scene};
use crate::host::readable::{Readable, readable};
use crate::host::sockets;
use crate::model::gauge::Permit;
use crate::model::{CgroupId, HostUid};
use crate::policy::Protocol;
use crate::serve::node::Node;
use crate::serve::sandbox::{Sandbox, View};
use crate::serve::tunnels::events;
use crate::telemetry::events::{Activity, Actor, Event, Verdict};

pub const FORGED: &str = "the frame was forged, as through a packet socket";

/// Only refusals wake the reader. Other events wait this long at most.
const ROUND: Duration = Duration::from_millis(100);
/// More records than the buffer can hold. Sandboxes may go on adding to it.
const MAX_LEFT: usize = 1 << 14;

/// Reads what is left when it is dropped, and counts as an unwritten event until then.
struct Reader {
    node: Arc<Node>,
    ring: Readable<RingBuf<MapData>>,
    _unwritten: Permit,
}

impl Reader {
    /// False if there was no record.
    fn step(&mut self) -> bool {
        self.ring.get_mut().0.next().map(|record| handle(&self.node, &record)).is_some()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        (0..MAX_LEFT).find(|_| !self.step());
    }
}

pub async fn read(
    node: Arc<Node>,
    ring: RingBuf<MapData>,
) -> std::io::Result<std::convert::Infallible> {
    let _unwritten = node.events.unwritten.force();
    let mut reader = Reader { node, ring: readable(ring)?, _unwritten };
    loop {
        if let Ok(ready) = tokio::time::timeout(ROUND, reader.ring.readable()).await {
            ready?.clear_ready();
        }
        while reader.step() {
            tokio::task::coop::consume_budget().await;
        }
    }
}

fn handle(node: &Node, record: &[u8]) {
    let find = |id| node.sandboxes.read().get(&CgroupId(id)).cloned();
    if let Ok(raw) = bytemuck::try_pod_read_unaligned::<culvert_ebpf::Event>(record) {
        let Some(sandbox) = find(raw.sandbox) else { return };
        let view = sandbox.view();
        match raw.reason {
            reason::NOT_SERVED => node.wake(&sandbox),
            reason::BACKSTOP if raw.protocol == TCP => abort(&view, &raw),
            _ => {}
        }
        node.events.publish(&sandbox.history, describe(&sandbox, &view, &raw));
    } else if let Ok(tunnel) = bytemuck::try_from_bytes::<Tunnel>(record)
        && let Some(sandbox) = find(tunnel.sandbox)
    {
        node.events.publish(&sandbox.history, events::describe(node, &sandbox, tunnel));
    } else if let Ok(answer) = bytemuck::try_from_bytes::<BadAnswer>(record)
        && let Some(sandbox) = find(answer.tunnel.sandbox)
    {
        node.events.publish(&sandbox.history, events::describe_answer(node, &sandbox, answer));
    } else if let Ok(seen) = bytemuck::try_from_bytes::<SeenAnswer>(record)
        && let Some(message) = seen.message.get(..seen.length as usize)
        && let Some(sandbox) = find(seen.sandbox)
    {
        crate::serve::dns::observe(&sandbox, message);
    }
}

/// The backstop already drops the flow's packets. This only tells its owner.
fn abort(view: &View, raw: &culvert_ebpf::Event) {
    let (local, peer) = (raw.source.into(), raw.destination.into());
    if let Some(Err(error)) =
        view.netns().map(|netns| sockets::abort(&netns, local, peer, raw.socket))
    {
        tracing::debug!(%error, "cannot abort a flow");
    }
}

fn describe(sandbox: &Sandbox, view: &View, raw: &culvert_ebpf::Event) -> Event {
    let (activity, verdict) = match raw.verdict {
        verdict::ALLOW => (Activity::Open, Verdict::Allow),
        verdict::PROXY => (Activity::Open, Verdict::Proxy),
        _ => (Activity::Refuse, Verdict::Deny),
    };
    let mut event = Event::new(&view.subject, activity, verdict, raw.protocol);
    event.audit = raw.audit != 0;
    event.actor = (raw.guard == 0).then(|| Actor::new(&raw.caller, view.uid_map.as_ref()));
    event.source = (raw.source.port != Port::NONE).then(|| raw.source.into());
    event.reason = why(raw).map(str::to_owned);

    let previous = view.previous.as_ref().filter(|(id, _)| *id == raw.ruleset);
    let rules =
        if view.ruleset == raw.ruleset { Some(&view.rules) } else { previous.map(|p| &p.1) };
    event.rule =
        raw.rule.index().and_then(|index| rules?.effective.rules.get(index)).map(Into::into);
    if raw.reason == reason::PROTOCOL {
        return event;
    }

    let to = SocketAddr::from(raw.destination);
    (event.address, event.port) = (Some(to.ip()), Some(to.port()));
    if !event.audit {
        event.domain = sandbox.names.lock().name_of(to.ip());
        return event;
    }
    event.domain = sandbox.names.lock().observed(to.ip());
    if event.domain.is_some() && matches!(raw.reason, reason::RULE | reason::NO_RULE) {
        judge_by_name(view, HostUid(raw.caller.uid), &mut event);
    }
    event
}

/// The kernel judged a real address. Once enforced, the program would dial the name's synthetic one,
/// to which other rules apply.
fn judge_by_name(view: &View, uid: HostUid, event: &mut Event) {
    let protocol = if event.protocol == TCP { Protocol::Tcp } else { Protocol::Udp };
    let (name, address, port) = (event.domain.clone(), event.address, event.port.unwrap_or(0));
    let scene = Scene::assumed(view);
    let ruling = scene.by_name(&Dial { name, address, port, protocol, uid });
    (event.activity, event.verdict, event.reason) = match ruling.outcome() {
        Outcome::Allow => (Activity::Open, Verdict::Allow, None),
        Outcome::Proxy => (Activity::Open, Verdict::Proxy, None),
        Outcome::Deny => (Activity::Refuse, Verdict::Deny, Some(explain::reason(&scene, &ruling))),
        _ => return,
    };
    event.rule = ruling.rule.as_ref().map(Into::into);
}

fn why(raw: &culvert_ebpf::Event) -> Option<&'static str> {
    Some(match raw.reason {
        _ if raw.verdict != verdict::DENY => return None,
        reason::RULE => route::DENIED,
        reason::NO_RULE if raw.protocol == TCP => route::NOT_REDIRECTED,
        reason::NO_RULE => "no rule allows it, and only TCP can go through the proxy",
        reason::PROTOCOL => "only plain TCP and UDP sockets are allowed",
        reason::QUARANTINE => route::QUARANTINED,
        reason::NOT_SERVED => "the agent does not serve the caller's network namespace",
        reason::RELAY_PORT => "the relay cannot be dialled directly",
        reason::BACKSTOP => "no rule allows this open flow, so its packets are dropped",
        reason::FORGED => FORGED,
        reason::FENCE => "no rule allows it, and a fenced sandbox has no way to a proxy",
        _ => "the kernel had no memory to track the socket",
    })
}
