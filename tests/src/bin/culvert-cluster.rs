//! The test cluster, for use by hand.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::{Path, absolute};

use anyhow::{Result, bail};
use culvert_tests::cluster::reaper::{self, Lifetime};
use culvert_tests::cluster::{Cluster, init};

const USAGE: &str = "\
usage: culvert-cluster up                  start a node, which stops by itself after an hour
       culvert-cluster exec COMMAND...     run a command on it, such as kubectl, helm or ctr
       culvert-cluster down                stop it, and remove all that it made

CULVERT_CLUSTER_DIR names the node's folder, to tell several nodes apart.";

fn main() -> Result<()> {
    let named = env::var_os("CULVERT_CLUSTER_DIR").map(absolute).transpose()?;
    let dir = named.unwrap_or_else(|| env::temp_dir().join("culvert-cluster"));
    let args: Vec<String> = env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["up"] => {
            Cluster::up_in(&dir, Lifetime::Seconds(3600))?;
            println!("The node is ready. Its logs are in {}.", dir.display());
            Ok(())
        }
        ["exec", program, ref args @ ..] => {
            Err(Cluster::find(&dir)?.command(program).args(args).exec().into())
        }
        ["down"] => reaper::stop(&dir),
        // The harness runs the rest itself.
        ["reap", dir, init] => reaper::run(Path::new(dir), init.parse()?, Lifetime::OfCaller),
        ["reap", dir, init, seconds] => {
            reaper::run(Path::new(dir), init.parse()?, Lifetime::Seconds(seconds.parse()?))
        }
        ["init", dir, init] => init::run(Path::new(dir), init.parse()?),
        _ => bail!(USAGE),
    }
}
