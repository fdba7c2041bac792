//! The inside of the `culvert` binary.
//!
//! A module imports only from the layers above its own in this table.
//!
//! | Layer | Modules | Job |
//! | --- | --- | --- |
//! | 1 | [`model`] | Plain data |
//! | 2 | [`policy`] | Reads, validates and merges policies |
//! | 3 | [`decide`], [`host`] | Verdicts and kernel tables from rules; `/proc`, cgroups and netlink |
//! | 4 | [`kernel`], [`telemetry`] | Programs, maps and pins; events, metrics and the log |
//! | 5 | [`serve`], [`source`] | DNS, the relay and tunnels; where workloads and policies come from |
//! | 6 | [`controller`], [`explain`] | Keeps the kernel as the policies say; puts verdicts in words |
//! | 7 | [`daemon`] | The agent's process: leadership, handover, HTTP and the control socket |
//! | 8 | [`cli`] | The commands |
//!
//! This library exists for the binary, its tests and its fuzz targets. It is not an interface.
#![doc(hidden)]
#![warn(unreachable_pub)]

pub mod cli;
mod controller;
pub mod daemon;
pub mod decide;
mod explain;
pub mod host;
pub mod kernel;
pub mod model;
pub mod policy;
pub mod serve;
pub mod source;
mod telemetry;
