//! A sandbox for one command, with no agent.
//!
//! ```text
//! culvert run ── the controller, the relay and DNS, as in the agent
//!   ├─ keeper    outlives it, to kill and remove the cgroup
//!   └─ init      PID 1 in the cgroup, as the invoking user; ends when `culvert run` does
//!        └─ the command
//! ```
//!
//! The pins are on a BPF file system that only these processes hold. So the programs stay attached
//! while any process of the command lives, whatever else is killed, and no longer.

mod cell;
pub mod command;
mod confine;
mod engine;
mod mounts;
pub mod policies;
mod user;

pub use cell::Cell;
pub use engine::enforce;
pub use mounts::Private;
pub use user::User;
