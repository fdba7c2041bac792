//! The tiers of tests.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use crate::process::{Run, announce, as_root};
use crate::setup::{self, Need};
use crate::vm::{self, Kernel};
use crate::workspace::{self, Built};
use crate::{cluster, dist, manifests};

/// The kernel tests that are run a second time, with no tunnel opened by the kernel.
const ALSO_BY_RELAY: [&str; 6] =
    ["clients::curl", "handover::", "identity::", "proxy_faults::", "reload::", "streams::"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tier {
    Unit,
    Kernel,
    Cluster,
    Vm(&'static Kernel),
}

impl Tier {
    fn all() -> impl Iterator<Item = Self> {
        [Self::Unit, Self::Kernel, Self::Cluster]
            .into_iter()
            .chain(vm::KERNELS.iter().map(Self::Vm))
    }

    fn name(self) -> String {
        match self {
            Self::Vm(kernel) => format!("vm-{}", kernel.series),
            _ => format!("{self:?}").to_lowercase(),
        }
    }

    fn is_named(self, name: &str) -> bool {
        name == self.name() || name == "vm" && self.need() == Need::Vm
    }

    fn need(self) -> Need {
        match self {
            Self::Unit => Need::Unit,
            Self::Kernel => Need::Kernel,
            Self::Cluster => Need::Cluster,
            Self::Vm(_) => Need::Vm,
        }
    }

    fn run(self, args: &[&str]) -> Result<()> {
        match self {
            Self::Unit => {
                let everything = ["test", "--no-fail-fast", "--workspace", "--"];
                workspace::cargo().args(everything).args(args).run()
            }
            Self::Kernel => {
                let mut tests = kernel_tests(&["verdicts", "kernel"], None, args)?;
                tests.iter_mut().for_each(overlap_waits);
                let outcomes: Vec<_> = tests.iter().map(|test| as_root(test)?.run()).collect();
                outcomes.into_iter().collect()
            }
            Self::Cluster => as_root(&cluster_tests(args)?)?.run(),
            Self::Vm(kernel) => {
                let names = ["guest", "kernel", "verdicts"];
                vm::run(kernel, &kernel_tests(&names, Some(agent_for_guests()?), args)?)
            }
        }
    }
}

pub fn run(args: &[&str]) -> Result<()> {
    let (tiers, args) = parse(args)?;
    setup::ensure(&tiers.iter().map(|tier| tier.need()).collect::<Vec<_>>())?;
    let mut failed = Vec::new();
    let passes = |tier: Tier| {
        announce(format_args!("the {} tier", tier.name()));
        tier.run(args).inspect_err(|error| eprintln!("error: {error:#}")).is_ok()
    };
    for batch in batches(&tiers, cores()) {
        thread::scope(|scope| {
            let runs: Vec<_> =
                batch.iter().map(|&tier| scope.spawn(move || passes(tier))).collect();
            for (tier, run) in batch.iter().zip(runs) {
                if !run.join().unwrap_or(false) {
                    failed.push(tier.name());
                }
            }
        });
    }
    ensure!(failed.is_empty(), "tiers that failed: {}", failed.join(", "));
    Ok(())
}

/// Groups the tiers that run at the same time: guests, as long as each has a core.
fn batches(tiers: &[Tier], cores: usize) -> impl Iterator<Item = &[Tier]> {
    let alike = tiers.chunk_by(|a, b| a.need() == b.need());
    alike.flat_map(move |tiers| tiers.chunks(cores))
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Splits the command line into tiers and the test runner's arguments.
fn parse<'a>(args: &'a [&'a str]) -> Result<(Vec<Tier>, &'a [&'a str])> {
    let names = args.split(|&arg| arg == "--").next().unwrap_or_default();
    for name in names {
        Tier::all().find(|tier| tier.is_named(name)).with_context(|| {
            let known = Tier::all().map(Tier::name).collect::<Vec<_>>().join(", ");
            format!("no tier is named `{name}`: choose from {known}, and put a filter after `--`")
        })?;
    }
    let chosen = |tier: &Tier| names.is_empty() || names.iter().any(|name| tier.is_named(name));
    Ok((Tier::all().filter(chosen).collect(), args.get(names.len() + 1..).unwrap_or_default()))
}

/// Cargo unifies features over the packages it is given, so every tier names them all, and they
/// share one build. It includes the programs that the tests run.
fn build_tests() -> Result<Built> {
    workspace::build(&["test", "--no-run", "--workspace", "--test=*"])
}

/// `CULVERT_BIN`, or else a release build: under emulation, a debug build is slow to start.
fn agent_for_guests() -> Result<PathBuf> {
    match env::var_os("CULVERT_BIN") {
        Some(path) => fs::canonicalize(&path).with_context(|| format!("CULVERT_BIN={path:?}")),
        None => workspace::build(&["build", "--release", "--package=culvert"])?.program("culvert"),
    }
}

fn kernel_tests(names: &[&str], agent: Option<PathBuf>, args: &[&str]) -> Result<Vec<Command>> {
    let built = build_tests()?;
    let agent = agent.map_or_else(|| built.program("culvert"), Ok)?;
    let mut tests = names.iter().map(|name| built.test(name)).collect::<Result<Vec<_>>>()?;
    for test in &mut tests {
        test.env("CULVERT_BIN", &agent).args(args);
    }
    if args.is_empty() {
        let mut again = built.test("kernel")?;
        again.env("CULVERT_BIN", &agent).env("CULVERT_RELAY_ONLY", "true").args(ALSO_BY_RELAY);
        tests.push(again);
    }
    Ok(tests)
}

/// These tests mostly wait for other processes, so more of them run at once than there are cores.
fn overlap_waits(test: &mut Command) {
    if env::var_os("RUST_TEST_THREADS").is_none() {
        test.env("RUST_TEST_THREADS", (2 * cores()).min(16).to_string());
    }
}

fn cluster_tests(args: &[&str]) -> Result<Command> {
    // First, since it writes an agent of its own where the static one goes.
    let mut test = build_tests()?.test("cluster")?;
    let agent = dist::static_agent("dev")?;
    manifests::check(&agent)?;
    let image = workspace::target_dir()?.join("culvert-image.tar");
    dist::write_image(&agent, &image)?;
    test.env("CULVERT_BIN", agent).env("CULVERT_IMAGE", image);
    test.env("CULVERT_CLUSTER_TOOLS", cluster::fetch()?).args(args);
    Ok(test)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tiers(args: &[&str]) -> Vec<String> {
        parse(args).unwrap().0.into_iter().map(Tier::name).collect()
    }

    #[test]
    fn naming_no_tier_runs_them_all() {
        assert_eq!(tiers(&["--", "dns"]), ["unit", "kernel", "cluster", "vm-6.1", "vm-6.12"]);
    }

    #[test]
    fn a_guest_kernel_can_be_chosen_alone() {
        assert_eq!(tiers(&["vm-6.1"]), ["vm-6.1"]);
        assert_eq!(tiers(&["vm", "unit"]), ["unit", "vm-6.1", "vm-6.12"]);
    }

    #[test]
    fn only_guests_run_together_and_only_with_a_core_each() {
        let all: Vec<_> = Tier::all().collect();
        let sizes = |cores| batches(&all, cores).map(<[Tier]>::len).collect::<Vec<_>>();
        assert_eq!(sizes(1), [1, 1, 1, 1, 1]);
        assert_eq!(sizes(8), [1, 1, 1, 2]);
    }

    #[test]
    fn what_follows_the_dashes_goes_to_the_runner() {
        assert_eq!(parse(&["unit", "--", "dns", "--exact"]).unwrap().1, ["dns", "--exact"]);
    }

    #[test]
    fn a_filter_in_a_tiers_place_is_refused_with_advice() {
        assert!(parse(&["kernel", "dns"]).unwrap_err().to_string().contains("after `--`"));
    }
}
