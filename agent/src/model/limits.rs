//! What one sandbox may use of the agent, so that a hostile one cannot hurt its neighbours.

use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use culvert_ebpf::MAX_RULE_ENTRIES;

const NODE: &str = "Limits for the node";

#[derive(Clone, Copy, Debug, clap::Args)]
#[command(next_help_heading = "Limits for each sandbox")]
pub(crate) struct Limits {
    /// Open proxied connections
    #[arg(long, env = "CULVERT_MAX_CONNECTIONS", value_name = "N", default_value_t = 8192)]
    pub max_connections: usize,

    /// Connections that wait for the proxy's answer, and look-ups that wait for a resolver
    #[arg(long, env = "CULVERT_MAX_HANDSHAKES", value_name = "N", default_value_t = 1024)]
    pub max_handshakes: usize,

    /// Names with a synthetic address
    #[arg(long, env = "CULVERT_MAX_NAMES", value_name = "N", default_value_t = 32768)]
    pub max_names: usize,

    /// DNS questions a second
    #[arg(long, env = "CULVERT_MAX_DNS_RATE", value_name = "N", default_value_t = 10_000)]
    pub max_dns_rate: u64,

    /// Seconds that the proxy, or an allowed host, has to accept a connection
    #[arg(long, env = "CULVERT_HANDSHAKE_TIMEOUT", value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = seconds)]
    pub handshake_timeout: Duration,

    /// Mebibytes of unread data in relayed connections. A sandbox may hold as much as is still free
    #[arg(long, env = "CULVERT_MAX_BUFFERED", value_name = "MIB", default_value_t = 256)]
    #[arg(help_heading = NODE, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1 << 20))]
    pub max_buffered: usize,

    /// Entries in each of the two rule maps. Maps that are pinned already keep their size
    #[arg(long, env = "CULVERT_MAX_RULE_ENTRIES", value_name = "N", help_heading = NODE)]
    #[arg(default_value_t = MAX_RULE_ENTRIES as u32, value_parser = clap::value_parser!(u32).range(1..))]
    pub max_rule_entries: u32,

    /// Carry every proxied connection through the agent's relay, and have the kernel open no tunnel and answer no DNS
    #[arg(long, env = "CULVERT_RELAY_ONLY", help_heading = NODE)]
    pub relay_only: bool,
}

/// Parses a positive number of seconds, for a flag.
pub(crate) fn seconds(text: &str) -> Result<Duration, String> {
    let number = text.strip_suffix('s').unwrap_or(text).parse::<f64>().ok();
    let sane = number.filter(|number| (0.001..=31_536_000.0).contains(number));
    sane.map(Duration::from_secs_f64)
        .ok_or_else(|| "expected seconds, from 0.001 up to a year".into())
}
