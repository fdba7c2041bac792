//! The tiers of tests.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};

use crate::architecture::Architecture;
use crate::cache::empty_dir;
use crate::dist::Agent;
use crate::process::{Run, announce, as_root};
use crate::setup::{self, Need};
use crate::vm::{self, Init, Kernel};
use crate::workspace::{self, Built};
use crate::{cluster, dist, manifests, release, runtimes};

struct Tier {
    name: &'static str,
    need: Need,
    when: When,
    /// Takes the test runner's arguments.
    run: fn(&[&str]) -> Result<()>,
}

#[derive(PartialEq, Eq)]
enum When {
    /// The tier is part of a plain `cargo xtask test`, which is what `.ci/run` calls.
    Default,
    /// The tier runs only when the command line names it.
    Named,
}

/// The tiers, in the order in which they run.
static TIERS: &[Tier] = &[
    Tier { name: "unit", need: Need::Unit, when: When::Default, run: unit },
    Tier { name: "kernel", need: Need::Kernel, when: When::Default, run: kernel },
    Tier {
        name: "cluster",
        need: Need::Cluster,
        when: When::Default,
        run: |args| cluster(None, args),
    },
    Tier {
        name: "cluster-slow",
        need: Need::Cluster,
        when: When::Named,
        run: |args| cluster(Some("--ignored"), args),
    },
    Tier { name: "runtimes", need: Need::Runtimes, when: When::Default, run: real_runtimes },
    Tier { name: "soak", need: Need::Runtimes, when: When::Named, run: soak },
    Tier { name: "microvm", need: Need::Vm, when: When::Named, run: microvm },
    Tier { name: "upgrade", need: Need::Upgrade, when: When::Named, run: upgrade },
    Tier {
        name: "browser",
        need: Need::Browser,
        when: When::Named,
        run: |args| alone("browser", args),
    },
    Tier {
        name: "packages-podman",
        need: Need::Podman,
        when: When::Named,
        run: |args| alone("podman", args),
    },
    Tier { name: "packages-deb", need: Need::Deb, when: When::Named, run: deb },
    Tier { name: "packages-arm64", need: Need::Arm64, when: When::Named, run: arm64 },
    Tier { name: "vm-6.1", need: Need::Vm, when: When::Named, run: |args| guest("6.1", args) },
    Tier { name: "vm-6.12", need: Need::Vm, when: When::Named, run: |args| guest("6.12", args) },
];

impl Tier {
    /// A name also selects every tier that extends it after a hyphen, as `vm` selects `vm-6.1`.
    fn is_named(&self, name: &str) -> bool {
        self.name.strip_prefix(name).is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
    }
}

/// The names of the default tiers and of the others, for the usage text.
pub fn summary() -> String {
    let names = |when: When| {
        let tiers = TIERS.iter().filter(|tier| tier.when == when);
        tiers.map(|tier| tier.name).collect::<Vec<_>>().join(", ")
    };
    format!("{} (the default), and when named: {}", names(When::Default), names(When::Named))
}

/// What the named tiers need, or the default tiers if `names` is empty.
pub fn needs(names: &[&str]) -> Result<Vec<Need>> {
    Ok(select(names)?.iter().map(|tier| tier.need).collect())
}

pub fn run(args: &[&str]) -> Result<()> {
    let (names, args) = split(args);
    let tiers = select(names).context("a filter for the tests goes after `--`")?;
    setup::ensure(&needs(names)?)?;
    let mut failed = Vec::new();
    let passes = |tier: &Tier| {
        announce(format_args!("the {} tier", tier.name));
        (tier.run)(args).inspect_err(|error| eprintln!("error: {error:#}")).is_ok()
    };
    for batch in batches(&tiers, cores()) {
        thread::scope(|scope| {
            let runs: Vec<_> =
                batch.iter().map(|&tier| scope.spawn(move || passes(tier))).collect();
            for (tier, run) in batch.iter().zip(runs) {
                if !run.join().unwrap_or(false) {
                    failed.push(tier.name);
                }
            }
        });
    }
    ensure!(failed.is_empty(), "tiers that failed: {}", failed.join(", "));
    Ok(())
}

/// Groups the tiers that run at the same time. Only guests do, and only if each has a core.
fn batches<'a>(tiers: &'a [&'a Tier], cores: usize) -> impl Iterator<Item = &'a [&'a Tier]> {
    let alike = tiers.chunk_by(|a, b| a.need == Need::Vm && b.need == Need::Vm);
    alike.flat_map(move |tiers| tiers.chunks(cores))
}

fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Splits the command line into the names of tiers and the test runner's arguments.
fn split<'a>(args: &'a [&'a str]) -> (&'a [&'a str], &'a [&'a str]) {
    let names = args.split(|&arg| arg == "--").next().unwrap_or_default();
    (names, args.get(names.len() + 1..).unwrap_or_default())
}

fn select(names: &[&str]) -> Result<Vec<&'static Tier>> {
    for name in names {
        let known = TIERS.iter().any(|tier| tier.is_named(name));
        ensure!(known, "no tier is named `{name}`; the tiers are {}", summary());
    }
    let chosen = |tier: &&Tier| match names {
        [] => tier.when == When::Default,
        _ => names.iter().any(|name| tier.is_named(name)),
    };
    Ok(TIERS.iter().filter(chosen).collect())
}

fn unit(args: &[&str]) -> Result<()> {
    workspace::cargo().args(["test", "--no-fail-fast", "--workspace", "--"]).args(args).run()
}

fn kernel(args: &[&str]) -> Result<()> {
    let mut tests = kernel_tests(&["verdicts", "kernel"], None, args)?;
    tests.iter_mut().for_each(overlap_waits);
    let outcomes: Vec<_> = tests.iter().map(|test| as_root(test)?.run()).collect();
    outcomes.into_iter().collect()
}

fn alone(name: &str, args: &[&str]) -> Result<()> {
    as_root(&kernel_tests(&[name], None, args)?.remove(0))?.run()
}

/// Installs the package that `dist` writes in a guest that runs systemd.
fn deb(args: &[&str]) -> Result<()> {
    let mut test = build_tests()?.test("installed")?;
    let agent = Agent::build(Architecture::HOST, "release")?;
    let dir = empty_dir(workspace::target_dir()?.join("deb"))?;
    test.env("CULVERT_DEB", dist::deb::write(&agent, &agent.path, &dir)?);
    // On a busy machine, an emulated guest takes minutes to install a package.
    test.env("CULVERT_PATIENCE", "900");
    test.env("CULVERT_DISPOSABLE_KERNEL", "true").arg("--nocapture").args(args);
    vm::run(Kernel::named("6.12")?, Init::Systemd, &[test])
}

fn arm64(args: &[&str]) -> Result<()> {
    ensure!(args.is_empty(), "packages-arm64 has one test, and takes no filter");
    let agent = Agent::build(Architecture::ARM64, "release")?;
    vm::arm64::KERNELS.iter().try_for_each(|kernel| vm::arm64::doctor(kernel, &agent.path))
}

fn upgrade(args: &[&str]) -> Result<()> {
    // This build comes first, so that the release's build can reuse its dependencies.
    let mut test = kernel_tests(&["upgrade"], None, args)?.remove(0);
    overlap_waits(test.env("CULVERT_RELEASED_BIN", release::agent(&release::DEBUG)?));
    as_root(&test)?.run()
}

fn microvm(args: &[&str]) -> Result<()> {
    let mut test = kernel_tests(&["microvm"], None, args)?.remove(0);
    test.env("CULVERT_MICROVM", vm::microvm()?);
    as_root(&test)?.run()
}

fn guest(series: &str, args: &[&str]) -> Result<()> {
    // `lockdown` comes last, because the kernel loads no program of Culvert's after it.
    let names = ["guest", "kernel", "verdicts", "lockdown"];
    let mut tests = kernel_tests(&names, Some(agent_for_guests()?), args)?;
    for test in &mut tests {
        test.env("CULVERT_DISPOSABLE_KERNEL", "true");
    }
    vm::run(Kernel::named(series)?, Init::Shell, &tests)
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
    Ok(tests)
}

/// These tests mostly wait for other processes, so more of them run at once than there are cores.
fn overlap_waits(test: &mut Command) {
    if env::var_os("RUST_TEST_THREADS").is_none() {
        test.env("RUST_TEST_THREADS", (2 * cores()).min(16).to_string());
    }
}

/// Many of these tests need a node to themselves, and mostly wait. So a whole run boots two clusters,
/// of which one takes the modules named here, and the other the rest.
const SECOND_CLUSTER: [&str; 4] = ["life_cycle::", "start_up::", "upgrade::", "topologies::"];

fn cluster(flag: Option<&str>, args: &[&str]) -> Result<()> {
    // This build comes first, because it would overwrite the static agent with a dynamic one.
    let built = build_tests()?;
    let agent = Agent::build(Architecture::HOST, "dev")?;
    manifests::check(&agent.path)?;
    let (image, tools) = (workspace::target_dir()?.join("culvert-image.tar"), cluster::fetch()?);
    dist::write_image(&agent, &image)?;
    let run = |args: &[&str]| {
        let mut test = built.test("cluster")?;
        test.env("CULVERT_BIN", &agent.path).env("CULVERT_IMAGE", &image);
        as_root(test.env("CULVERT_CLUSTER_TOOLS", &tools).args(flag).args(args))?.run()
    };
    if !args.is_empty() {
        return run(args);
    }
    thread::scope(|scope| {
        let second = scope.spawn(|| run(&SECOND_CLUSTER));
        let first = run(SECOND_CLUSTER.map(|module| ["--skip", module]).as_flattened());
        first.and(second.join().expect("running a command does not panic"))
    })
}

fn real_runtimes(args: &[&str]) -> Result<()> {
    let own = as_root(runtime_tests()?.args(args))?.run();
    // The `kernel` tier ignores its tests' runs under gVisor.
    let mut again = kernel_tests(&["kernel"], None, args)?.remove(0);
    overlap_waits(again.arg("--ignored").env("CULVERT_RUNTIMES", runtimes::fetch()?));
    own.and(as_root(&again)?.run())
}

/// How often `soak` repeats each thing, unless the environment says otherwise. A pod takes several times
/// as long to start as a bare cgroup, and is started on two nodes, so it has fewer starts.
const SOAK_ROUNDS: [(&str, &str); 4] = [
    ("CULVERT_STARTS", "500"),
    ("CULVERT_POD_STARTS", "100"),
    ("CULVERT_KILLS", "100"),
    ("CULVERT_LIFE_CYCLES", "2000"),
];

fn soak(args: &[&str]) -> Result<()> {
    let filter = if args.is_empty() { &["every_start", "chaos::"] } else { args };
    let run = |mut test: Command| {
        for (variable, rounds) in SOAK_ROUNDS {
            test.env(variable, env::var_os(variable).unwrap_or(rounds.into()));
        }
        as_root(test.arg("--nocapture").args(filter))?.run()
    };
    run(kernel_tests(&["kernel"], None, &[])?.remove(0)).and(run(runtime_tests()?))
}

fn runtime_tests() -> Result<Command> {
    let built = build_tests()?;
    let mut test = built.test("runtimes")?;
    test.env("CULVERT_BIN", built.program("culvert")?);
    test.env("CULVERT_RUNTIMES", runtimes::fetch()?);
    test.env("CULVERT_CLUSTER_TOOLS", cluster::fetch()?);
    Ok(test)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tiers(args: &[&str]) -> Vec<&'static str> {
        select(split(args).0).unwrap().iter().map(|tier| tier.name).collect()
    }

    #[test]
    fn the_slow_tiers_run_only_when_named() {
        let default = tiers(&["--", "dns"]);
        assert!(default.starts_with(&["unit", "kernel"]) && default.contains(&"cluster"));
        let is_slow = |name: &&str| name.contains('-') || *name == "upgrade";
        assert!(!default.iter().any(is_slow), "{default:?}");
        assert_eq!(tiers(&["cluster"]), ["cluster", "cluster-slow"]);
    }

    #[test]
    fn ci_runs_the_test_command_with_no_arguments() {
        let script = fs::read_to_string(workspace::root().join(".ci/run")).unwrap();
        let calls: Vec<_> = script.lines().filter(|line| line.contains("xtask test")).collect();
        assert_eq!(calls, ["cargo xtask test"]);
    }

    #[test]
    fn a_guest_kernel_can_be_chosen_alone() {
        assert_eq!(tiers(&["vm-6.1"]), ["vm-6.1"]);
        assert_eq!(tiers(&["vm", "unit"]), ["unit", "vm-6.1", "vm-6.12"]);
    }

    #[test]
    fn only_guests_run_together_and_only_with_a_core_each() {
        let tiers = select(&["unit", "kernel", "vm"]).unwrap();
        let sizes = |cores| batches(&tiers, cores).map(<[_]>::len).collect::<Vec<_>>();
        assert_eq!(sizes(1), [1, 1, 1, 1]);
        assert_eq!(sizes(8), [1, 1, 2]);
    }

    #[test]
    fn what_follows_the_dashes_goes_to_the_runner() {
        assert_eq!(split(&["unit", "--", "dns", "--exact"]).1, ["dns", "--exact"]);
    }

    #[test]
    fn a_filter_in_a_tiers_place_is_refused_with_advice() {
        let error = format!("{:#}", run(&["kernel", "dns"]).unwrap_err());
        assert!(error.contains("after `--`") && error.contains("no tier is named `dns`"));
    }
}
