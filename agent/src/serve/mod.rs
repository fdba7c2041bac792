//! What the agent does for a sandbox's traffic: DNS, the relay, and its part in the kernel's tunnels.
//!
//! `listeners` opens the agent's sockets inside the sandbox's network namespace. The hooks redirect
//! questions there for [`dns`], and connections for the [`relay`]. Each of their tasks runs under the
//! sandbox's `service`, on one of the worker [`threads`]. [`tunnels`] looks after the connections that
//! the kernel takes to the proxy itself, [`named`] after those that go direct under a name, and
//! `hellos` after their ClientHellos. [`limits`] applies deadlines and budgets, and [`ringbuf`] reads what the kernel reports.
//!
//! A fenced sandbox has no sockets on this kernel, so its listeners are in a [`gateway`].
//!
//! [`node`] and [`sandbox`] hold the state that these share with the controller, and [`handover`]
//! holds what one agent passes to the next.

pub mod dns;
pub(crate) mod gateway;
pub(crate) mod handover;
mod hellos;
pub(crate) mod limits;
mod listeners;
pub(crate) mod named;
pub(crate) mod node;
pub mod relay;
pub(crate) mod ringbuf;
pub(crate) mod sandbox;
mod service;
pub(crate) mod threads;
pub mod tunnels;

pub(crate) use listeners::Serving;
pub(crate) use service::Service;
