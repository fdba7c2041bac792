//! The inside of the `culvert` binary.
//!
//! Data flows one way: [`source`]s report workloads and [`policy`] documents, the controller
//! compiles them, and the datapath writes the result to the kernel. Events and counters flow back.
//!
//! This library exists for the binary, its tests and its fuzz targets. It is not an interface.
#![doc(hidden)]

pub mod capability;
pub mod cli;
pub mod policy;
pub mod source;
pub mod status;
