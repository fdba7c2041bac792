//! Holds the new actors of each worker that a policy covers, until they are fenced or known to be
//! unselected.

use culvert_ebpf::InterfaceKey;

use super::Actors;
use crate::controller::apply::Context;
use crate::controller::selection::Selection;
use crate::kernel::Hold;
use crate::source::substrate::Observation;

impl Actors {
    /// This follows the fences. `links` has the worker of each link that exists.
    pub(super) fn hold_workers(
        &self,
        cx: &mut Context,
        selection: &Selection,
        seen: &mut Observation,
        links: &[(InterfaceKey, String)],
        resync: bool,
    ) {
        if let Err(error) = cx.datapath.holds.adopt() {
            seen.problems.insert(String::new(), format!("cannot read the open links: {error}"));
        }
        let mut unwanted = Vec::new();
        for worker in &seen.workers {
            if !selection.may_enforce_on_actor(&worker.id_prefix) {
                unwanted.push(worker.cgroup.id());
                continue;
            }
            let own = links.iter().filter(|(_, uid)| *uid == worker.uid);
            let hold = Hold {
                cgroup: &worker.cgroup,
                netns: &worker.netns,
                uplinks: &worker.uplinks,
                links: own.map(|(key, _)| (*key, self.may_open(cx, *key))).collect(),
                is_complete: !seen.unreadable.contains(&worker.uid),
            };
            // Such a worker has its own traffic on interfaces that Culvert does not know.
            let outcome = match worker.uplinks.is_empty() {
                true => Err(anyhow::anyhow!("it has no interface of its own to the node")),
                false => cx.datapath.holds.apply(&hold, resync),
            };
            if let Err(error) = outcome {
                let problem = format!("its new actors are not held: {error:#}");
                seen.problems.entry(worker.uid.clone()).or_insert(problem);
            }
        }
        // A worker that is not found may still run, as under a wrong --substrate-dir.
        let is_needed = selection.may_enforce_on_actor("");
        for id in cx.datapath.holds.workers() {
            let is_found = seen.workers.iter().any(|worker| worker.cgroup.id() == id);
            if (unwanted.contains(&id)
                || !is_found && (!is_needed || self.substrate.is_removed(id)))
                && let Err(error) = cx.datapath.holds.release(id)
            {
                tracing::error!(%error, cgroup = id.0, "cannot detach from a Substrate worker");
            }
        }
    }

    /// Whether the actor behind a link is known, and has its fence if a policy selects it.
    fn may_open(&self, cx: &Context, key: InterfaceKey) -> bool {
        self.active.get(&key).is_some_and(|activation| {
            activation.link.is_certain
                && (!activation.is_enforced || cx.datapath.guards.is_attached(key))
        })
    }
}
