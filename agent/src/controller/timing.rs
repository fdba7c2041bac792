//! The controller's intervals and timeouts.

use std::time::{Duration, Instant};

use crate::model::limits::seconds;

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Timing {
    /// Seconds that an exempt process has to listen on the proxy's address, before its sandbox is degraded
    #[arg(long, env = "CULVERT_PROXY_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = seconds)]
    pub proxy_timeout: Duration,

    /// Seconds between comparisons of what is attached with what should be
    #[arg(
        long = "audit-interval",
        env = "CULVERT_AUDIT_INTERVAL",
        value_name = "SECONDS",
        default_value = "30"
    )]
    #[arg(value_parser = seconds)]
    pub resync_interval: Duration,

    /// Seconds for which the controller may be stuck before /healthz fails
    #[arg(long, env = "CULVERT_STALL_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = seconds)]
    pub stall_timeout: Duration,
}

impl Timing {
    /// A time at most one interval after `now`. It is rounded down to a quarter interval since `epoch`,
    /// so that sandboxes are resynced in batches, while the processor is awake and its caches are warm.
    pub(super) fn next_resync(&self, epoch: Instant, now: Instant) -> Instant {
        let (latest, step) = (now + self.resync_interval, self.resync_interval / 4);
        let past = latest.duration_since(epoch).as_nanos() % step.as_nanos();
        latest - Duration::from_nanos(past as u64)
    }
}
