//! Reads the ring buffer, acts on each record, and publishes an event for it.

mod audit;
mod events;

use std::sync::Arc;
use std::time::Duration;

use aya::maps::{MapData, RingBuf};
use culvert_ebpf::{
    Abort, BadAnswer, HelloCheck, NamedFlow, Reason, SeenAnswer, TCP, Tunnel, Unaccounted, Verdict,
};

use crate::host::readable::{Readable, readable};
use crate::model::CgroupId;
use crate::model::gauge::Permit;
use crate::serve::node::Node;
use crate::serve::sandbox::Sandbox;
use crate::serve::{dns, hellos, named, tunnels};

/// Only refusals wake the reader. Other events wait this long at most.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Bounds the last drain, since sandboxes may keep adding records. The buffer holds fewer.
const MAX_DRAINED: usize = 1 << 14;

/// Drains the buffer when it is dropped. Until then it counts as an unwritten event, which delays exit.
struct Reader {
    node: Arc<Node>,
    ring: Readable<RingBuf<MapData>>,
    _unwritten: Permit,
}

impl Reader {
    /// Returns false if there was no record.
    fn step(&mut self) -> bool {
        self.ring.get_mut().0.next().map(|record| handle(&self.node, &record)).is_some()
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        (0..MAX_DRAINED).find(|_| !self.step());
    }
}

pub(crate) async fn read(
    node: Arc<Node>,
    ring: RingBuf<MapData>,
) -> std::io::Result<std::convert::Infallible> {
    let _unwritten = node.events.unwritten.force();
    let mut reader = Reader { node, ring: readable(ring)?, _unwritten };
    loop {
        if let Ok(ready) = tokio::time::timeout(POLL_INTERVAL, reader.ring.readable()).await {
            ready?.clear_ready();
        }
        // These are listed first, so that the DNS answers that name their addresses have been read.
        let audited = reader.node.maps.audited.keys();
        while reader.step() {
            tokio::task::coop::consume_budget().await;
        }
        for key in &audited {
            let (node, id) = (&reader.node, CgroupId(key.sandbox));
            let (sandbox, bytes) =
                (node.sandboxes.read().get(&id).cloned(), node.maps.audited.take(key));
            sandbox.inspect(|sandbox| audit::count(node, sandbox, key, bytes));
        }
    }
}

/// Dispatches a record by its size, which differs for each type.
fn handle(node: &Node, record: &[u8]) {
    let find = |id| node.sandboxes.read().get(&CgroupId(id)).cloned();
    if let Ok(decision) = bytemuck::try_pod_read_unaligned::<culvert_ebpf::Event>(record)
        && let Some(sandbox) = find(decision.sandbox)
    {
        on_decision(node, &sandbox, &decision);
    } else if let Ok(abort) = bytemuck::try_from_bytes::<Abort>(record)
        && let Some(sandbox) = find(abort.sandbox)
    {
        sandbox.view().abort(abort.local, abort.peer, abort.interface, abort.socket);
    } else if let Ok(tunnel) = bytemuck::try_from_bytes::<Tunnel>(record)
        && let Some(sandbox) = find(tunnel.sandbox)
    {
        tunnels::on_outcome(node, &sandbox, tunnel);
    } else if let Ok(flow) = bytemuck::try_from_bytes::<NamedFlow>(record)
        && let Some(sandbox) = find(flow.sandbox)
    {
        named::on_record(node, &sandbox, flow);
    } else if let Ok(check) = bytemuck::try_from_bytes::<HelloCheck>(record)
        && let Some(sandbox) = find(check.flow.sandbox)
    {
        hellos::on_record(node, &sandbox, check);
    } else if let Ok(answer) = bytemuck::try_from_bytes::<BadAnswer>(record)
        && let Some(sandbox) = find(answer.tunnel.sandbox)
    {
        tunnels::on_bad_answer(node, &sandbox, answer);
    } else if let Ok(packet) = bytemuck::try_from_bytes::<Unaccounted>(record)
        && let Some(sandbox) = find(packet.sandbox)
    {
        node.wake(&sandbox);
        node.events
            .publish(&sandbox.history, events::describe_unaccounted(&sandbox.view(), packet));
    } else if let Ok(seen) = bytemuck::try_from_bytes::<SeenAnswer>(record)
        && let Some(message) = seen.message.get(..seen.length as usize)
        && let Some(sandbox) = find(seen.sandbox)
    {
        dns::observe(&sandbox, message);
    }
}

fn on_decision(node: &Node, sandbox: &Sandbox, record: &culvert_ebpf::Event) {
    let (view, address) = (sandbox.view(), record.destination.address.into());
    if record.verdict() == Verdict::Deny(Reason::NotServed) {
        node.wake(sandbox);
    }
    // The refusal may rest on real addresses that the name no longer has.
    if record.protocol == TCP
        && matches!(record.verdict(), Verdict::Deny(Reason::Rule | Reason::NotPublic))
    {
        named::refresh_on_use(sandbox, address);
    }
    let name = match record.audit {
        0 => sandbox.names.lock().name_of(address),
        _ => sandbox.names.lock().observed(address),
    };
    node.events.publish(&sandbox.history, events::describe(&view, record, name));
}
