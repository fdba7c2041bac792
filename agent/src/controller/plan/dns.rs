//! Decides whether the kernel may answer a sandbox's DNS questions.

use super::{Inputs, Plan};
use crate::policy::Mode;

/// Who answers the questions that the agent has answered before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum DnsPlan {
    /// No question is redirected.
    #[default]
    Unused,
    Kernel,
    /// The agent answers them all, for this reason.
    Agent(&'static str),
}

impl Plan {
    pub(super) fn dns(&self, inputs: Inputs) -> DnsPlan {
        let is_redirected = inputs.rules.effective.mode == Mode::Enforce;
        let Some(network) = inputs.observed.network.as_ref() else { return DnsPlan::Unused };
        DnsPlan::Agent(match () {
            () if !is_redirected || !self.is_served() => return DnsPlan::Unused,
            () if inputs.agent_dns_only => "the agent runs with --relay-only",
            () if self.gateway.is_some() => return DnsPlan::Kernel,
            () if self.on_node_network => "it shares the node's network",
            // The kernel's reply would miss the reverse of any address translation.
            () if self.profile.can_rewrite(false) => "it can rewrite its own packets",
            () if network.has_firewall => "it has a firewall, which may rewrite its packets",
            // Connection tracking takes the reply for the question that it was made of.
            () if network.has_stateful_firewall => {
                "it has a stateful firewall, which may drop the kernel's replies"
            }
            () => return DnsPlan::Kernel,
        })
    }
}
