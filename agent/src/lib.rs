//! The inside of the `culvert` binary.
//!
//! Data flows one way: [`source`]s report workloads and [`policy`] documents, the controller
//! compiles them, and the datapath writes the result to the kernel. Events and counters flow back.
//!
//! This library exists for the binary, its tests and its fuzz targets. It is not an interface.
#![doc(hidden)]

pub mod cli;
pub mod controller;
pub mod daemon;
pub mod decide;
pub mod explain;
pub mod host;
pub mod kernel;
pub mod model;
pub mod policy;
pub mod serve;
pub mod source;
pub mod telemetry;
