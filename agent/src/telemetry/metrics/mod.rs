//! Prometheus metrics. Nothing that a workload chooses becomes a label.

mod sandboxes;

use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{
    Histogram, HistogramOpts, IntCounter, IntGaugeVec, Opts, Registry, Result, TextEncoder,
    exponential_buckets,
};

pub(crate) use sandboxes::{Sample, Snapshot};

/// The agent's own metrics. Those of sandboxes are read from the kernel at each scrape, so a
/// sandbox's series end with it.
pub(crate) struct Metrics {
    registry: Registry,
    pub policy_errors: IntGaugeVec,
    pub source_up: IntGaugeVec,
    pub policy_reloads: IntCounter,
    pub apply_errors: IntCounter,
    pub repairs: IntCounter,
    pub map_entries: IntGaugeVec,
    pub map_capacity: IntGaugeVec,
    pub events_blocked: IntCounter,
    pub enforce_seconds: Histogram,
    pub reload_seconds: Histogram,
    pub handshake_seconds: Histogram,
}

fn add<M: Collector + Clone + 'static>(registry: &Registry, metric: Result<M>) -> Result<M> {
    let metric = metric?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Metrics {
    pub(crate) fn new() -> Result<Self> {
        let registry = Registry::new();
        let counter = |name: &str, help: &str| add(&registry, IntCounter::new(name, help));
        let gauges = |name: &str, help: &str, labels: &[&str]| {
            add(&registry, IntGaugeVec::new(Opts::new(name, help), labels))
        };
        let seconds = |name: &str, help: &str| {
            let options =
                HistogramOpts::new(name, help).buckets(exponential_buckets(1e-4, 2.0, 18)?);
            add(&registry, Histogram::with_opts(options))
        };
        registry.register(Box::new(ProcessCollector::for_self()))?;
        gauges("culvert_build_info", "Always 1.", &["version", "format"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION"), &culvert_ebpf::FORMAT.to_string()])
            .set(1);
        Ok(Self {
            policy_errors: gauges(
                "culvert_policy_errors",
                "Policies that are invalid now. Their last good versions apply.",
                &["origin"],
            )?,
            source_up: gauges(
                "culvert_source_up",
                "Whether a watch on the API server, CRI or NRI works.",
                &["source"],
            )?,
            policy_reloads: counter(
                "culvert_policy_reloads_total",
                "Changed sets of policies that have reached the kernel.",
            )?,
            apply_errors: counter(
                "culvert_apply_errors_total",
                "Failures to attach programs or to write rules, such as to a full map.",
            )?,
            repairs: counter(
                "culvert_repairs_total",
                "Links and settings that a resync found wrong, and repaired.",
            )?,
            map_entries: gauges(
                "culvert_map_entries",
                "Entries in use in a kernel map.",
                &["map"],
            )?,
            map_capacity: gauges(
                "culvert_map_capacity",
                "Entries that a kernel map holds.",
                &["map"],
            )?,
            events_blocked: counter(
                "culvert_output_dropped_events_total",
                "Events dropped because standard output did not keep up.",
            )?,
            enforce_seconds: seconds(
                "culvert_time_to_enforce_seconds",
                "From learning of a selected cgroup until its programs are attached.",
            )?,
            reload_seconds: seconds(
                "culvert_policy_reload_seconds",
                "From reading changed policies until every sandbox has them.",
            )?,
            handshake_seconds: seconds(
                "culvert_relay_handshake_seconds",
                "From accepting a redirected connection until its other end is open.",
            )?,
            registry,
        })
    }

    /// Renders every metric in Prometheus's text format.
    pub(crate) fn render(&self, snapshot: Snapshot) -> Result<String> {
        let mut families = self.registry.gather();
        families.extend(sandboxes::gather(snapshot)?);
        TextEncoder::new().encode_to_string(&families)
    }
}
