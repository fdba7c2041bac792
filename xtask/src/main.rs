//! `cargo xtask`: sets a machine up, and lints, tests and packages Culvert.

mod architecture;
mod bench;
mod cache;
#[path = "../../agent/build/cache_dir.rs"]
mod cache_dir;
mod cluster;
mod debian;
mod dist;
mod image;
mod lint;
mod manifests;
mod process;
mod python;
mod release;
mod runtimes;
mod setup;
mod test;
#[path = "../../agent/build/toolchain.rs"]
mod toolchain;
mod vm;
mod workspace;

use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Result, bail};

use setup::Need;

const USAGE: &str = "\
usage: cargo xtask COMMAND

  setup [FOR...]               install the eBPF toolchain, and what a command or a tier needs
  demo                         show a container's traffic escaping, then enforced
  lint                         check format and lints in every language
  test [TIER...] [-- ARG...]   run tiers of tests; ARGs go to the test runner
  bench [PART...]              measure a release build; `--chart FILE` also draws the relay's ratios
  vm 6.1|6.12 COMMAND...       run a command as root on that kernel, in QEMU
  manifests                    generate the chart's CRDs, and the plain manifests from the chart
  dist [amd64|arm64]           write static binaries, images, .deb packages and checksums to dist/

Each command installs what it lacks, and uses sudo only for the steps that need root.
Parts: connect, echo, bulk, rules, dns, idle, scale, sockmap.";

fn usage() -> String {
    format!("{USAGE}\nTiers: {}. `vm` and `packages` name several.", test::summary())
}

fn main() -> ExitCode {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match run(&args.iter().map(String::as_str).collect::<Vec<_>>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(args: &[&str]) -> Result<()> {
    match args {
        ["setup", names @ ..] => setup::run(names),
        ["demo"] => demo(),
        ["lint"] => lint::run(),
        ["test", args @ ..] => test::run(args),
        ["vm", series, program, args @ ..] => vm::run_by_hand(series, program, args),
        ["bench", args @ ..] => bench::run(args),
        ["manifests"] => manifests::write(),
        ["dist", names @ ..] => dist::run(names),
        [] | ["help" | "--help" | "-h"] => {
            println!("{}", usage());
            Ok(())
        }
        _ => bail!("unknown command `{}`\n\n{}", args.join(" "), usage()),
    }
}

fn demo() -> Result<()> {
    setup::ensure(&[Need::Demo])?;
    let agent = workspace::build(&["build", "--package=culvert"])?.program("culvert")?;
    let lab = workspace::build(&["build", "--package=culvert-tests", "--bins"])?;
    let mut demo = process::command!(lab.program("culvert-demo")?);
    // The demo replaces this process, so that after Ctrl-C the shell waits for it to clean up.
    Err(process::as_root(demo.env("CULVERT_BIN", agent))?.exec().into())
}
