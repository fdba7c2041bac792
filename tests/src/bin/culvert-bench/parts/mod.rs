//! The parts of a run. Each builds a lab of its own.

mod budgets;
mod cluster;
mod dns;
mod gvisor;
mod idle;
mod paths;
mod rules;
mod scale;
mod shared_proxy;
mod sockmap;
mod tls;

use anyhow::Result;

use crate::report::Report;

type Part = fn(&mut Report) -> Result<()>;

pub const PARTS: [(&str, Part); 13] = [
    ("connect", paths::connect),
    ("echo", paths::echo),
    ("bulk", paths::bulk),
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
];

const KIB: f64 = 1024.0;
const MIB: f64 = KIB * KIB;
