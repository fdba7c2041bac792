//! The inside of the `culvert` binary.
//!
//! Data flows one way: [`source`]s report workloads and [`policy`] documents, the controller
//! compiles them, and the datapath writes the result to the kernel. Events and counters flow back.
//!
//! This library exists for the binary, its tests and its fuzz targets. It is not an interface.
#![doc(hidden)]

pub mod capability;
pub mod cli;
pub mod compile;
pub mod control;
pub mod controller;
pub mod daemon;
pub mod datapath;
pub mod dns;
pub mod doctor;
pub mod events;
pub mod explain;
pub mod handover;
pub mod host;
pub mod http;
pub mod lanes;
pub mod limits;
pub mod log;
pub mod metrics;
pub mod node;
pub mod policy;
pub mod relay;
pub mod run;
pub mod sandbox;
pub mod serve;
pub mod source;
pub mod status;
pub mod store;
pub mod suggest;
pub mod text;
pub mod tunnels;
