//! Events, metrics and the log. This layer only reports, and never changes any traffic.

pub mod events;
pub mod log;
pub mod metrics;
