//! Waits for its standard input to close, then ends a lab's processes and removes its cgroups and
//! its folder. The lab's namespaces, interfaces, mounts and pins go with their last process.

use std::{env, fs, io};

use anyhow::{Result, bail};
use culvert_tests::{Cgroup, memory};

fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let is_a_labs = |path: &str| path.contains("/culvert-lab-");
    match &arguments[..] {
        [cgroup, dir] if is_a_labs(cgroup) && is_a_labs(dir) => {
            io::copy(&mut io::stdin(), &mut io::sink())?;
            let cgroup = Cgroup::at(cgroup);
            cgroup.destroy()?;
            if let Some(capped) = memory::v1_cgroup(&cgroup)?.filter(|v1| v1.path().exists()) {
                fs::remove_dir(capped.path())?;
            }
            Ok(fs::remove_dir_all(dir)?)
        }
        _ => bail!("usage: lab-reaper CGROUP DIR, both named culvert-lab-*"),
    }
}
