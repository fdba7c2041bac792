//! A lab of namespaces, containers and peers for tests on the real kernel.
//!
//! ```text
//!   container ──veth──┐
//!   container ──veth──┤ bridge (the node, where the agent runs) ──veth── outside
//! ```
//!
//! The outside is every container's default gateway and has no route onwards, so whatever leaves
//! a container ends there, where origins and taps record it.
//!
//! ```no_run
//! use culvert_tests::{Lab, Proxy, policy};
//!
//! let lab = Lab::new()?;
//! let sandbox = lab.container("box").proxy(Proxy::Tinyproxy).start()?;
//! let agent = lab.agent(&policy::with(&[policy::PROXY])).start()?;
//! agent.wait_for_state(&sandbox, "enforced")?;
//! sandbox.run(&["curl", "--noproxy", "*", "http://origin.test/"])?.success()?;
//! # anyhow::Ok(())
//! ```

mod agent;
pub mod answers;
pub mod bpf;
mod cgroup;
pub mod cluster;
mod container;
mod deadline;
pub mod frames;
pub mod gvisor;
mod lab;
pub mod memory;
mod metrics;
mod namespace;
pub mod network;
pub mod outside;
pub mod pattern;
pub mod policy;
mod probe;
mod process;
mod proxy;
pub mod relay_only;
mod runsc;
mod settings;
pub mod shared_proxy;
mod wait;

pub use agent::{Agent, AgentBuilder};
pub use cgroup::Cgroup;
pub use container::{Container, ContainerBuilder, IdRange, USER};
pub use deadline::Deadline;
pub use lab::Lab;
pub use macro_rules_attribute::apply;
pub use metrics::Metrics;
pub use namespace::Namespace;
pub use probe::{Probe, errno};
pub use process::{Output, Process, built, culvert_binary, released_binary, run};
pub use proxy::{Proxy, ProxyRequest};
pub use runsc::{Runsc, runtimes};
pub use settings::setting;
pub use wait::{TIMEOUT, interrupt_on_signals, is_interrupted, wait_for, wait_until};
