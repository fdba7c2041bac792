//! Events, metrics and the log. This layer only reports, and never changes any traffic.

pub(crate) mod events;
pub(crate) mod log;
pub(crate) mod metrics;
