//! Culvert as its chart installs it, on a real Kubernetes node.
//!
//! The tests share one node, each in a namespace of its own. Those that disturb the node have it
//! to themselves. `CULVERT_IMAGE` names the agent's image archive.

mod claims;
mod delegation;
mod guard;
mod install;
mod life_cycle;
mod manifests;
mod outage;
mod platforms;
mod policies;
mod policy_status;
mod remote;
mod start_up;
mod support;
mod topologies;
mod upgrade;
mod walkthrough;
