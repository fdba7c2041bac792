//! Measures what enforcement costs, beside the alternatives. `docs/performance.md` has the method.
//!
//! The same executable is the origin, each sandbox's proxy and its client: see [`peers`].

mod bpf;
mod chart;
mod comparison;
mod parts;
mod peers;
mod profile;
mod report;
mod testbed;

use std::path::PathBuf;
use std::process::ExitCode;
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

use parts::{PARTS, RELEASED};
use report::Report;

fn main() -> ExitCode {
    let args: Vec<String> = env::args().skip(1).collect();
    let outcome = match &args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--as", role @ ..] => peers::run_as(role),
        args => measure(args),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn measure(mut args: &[&str]) -> Result<()> {
    let known = PARTS.map(|(name, _)| name);
    let (mut chosen, mut chart) = (Vec::new(), None);
    loop {
        args = match args {
            [] => break,
            ["--chart", file, rest @ ..] => {
                chart = Some(PathBuf::from(file));
                rest
            }
            [name, rest @ ..] if known.contains(name) => {
                chosen.push(*name);
                rest
            }
            [other, ..] => {
                bail!("`{other}` is not `--chart FILE`, nor one of {}", known.join(", "))
            }
        };
    }
    let is_chosen = |name| chosen.is_empty() && name != RELEASED || chosen.contains(&name);
    let drawable = ["connect", "echo", "bulk"].into_iter().any(is_chosen);
    ensure!(chart.is_none() || drawable, "a chart needs one of the parts connect, echo and bulk");

    culvert_tests::interrupt_on_signals()?;
    let mut report = Report::begin()?;
    for (name, part) in PARTS.into_iter().filter(|(name, _)| is_chosen(name)) {
        part(&mut report).with_context(|| format!("the part `{name}`"))?;
    }
    report.finish()?;
    chart.map_or(Ok(()), |file| {
        fs::write(&file, chart::draw(&report.panels))
            .with_context(|| format!("cannot write {}", file.display()))
    })
}
