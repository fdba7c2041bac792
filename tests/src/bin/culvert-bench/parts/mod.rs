//! The parts of a run. Each builds a lab of its own.

mod budgets;
mod cluster;
mod dns;
mod gvisor;
mod idle;
mod paths;
mod released;
mod rules;
mod scale;
mod shared_proxy;
mod sockmap;
mod tls;

use anyhow::Result;

use crate::report::Report;

type Part = fn(&mut Report) -> Result<()>;

pub const PARTS: [(&str, Part); 14] = [
    ("connect", |report| paths::FIRST_BYTE.run(report)),
    ("echo", |report| paths::ROUND_TRIP.run(report)),
    ("bulk", |report| paths::BULK.run(report)),
    ("tls", tls::run),
    ("budgets", budgets::run),
    ("shared-proxy", shared_proxy::run),
    ("gvisor", gvisor::run),
    ("rules", rules::run),
    ("dns", dns::run),
    ("idle", idle::run),
    ("scale", scale::run),
    ("cluster", cluster::run),
    ("sockmap", sockmap::run),
    (RELEASED, released::run),
];

/// This part needs a second build of the agent, so it runs only when it is named.
pub const RELEASED: &str = "released";

const KIB: f64 = 1024.0;
const MIB: f64 = KIB * KIB;
