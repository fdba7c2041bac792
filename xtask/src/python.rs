//! Tools from PyPI, in virtual environments in the cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::cache::{Cache, empty_dir};
use crate::process::{Run, command};

/// Returns the `bin` folder of the environment `name`, which holds pip and `requirements`.
pub fn tools(name: &str, requirements: &[&str]) -> Result<PathBuf> {
    let cache = Cache::open("python")?;
    let bin = cache.dir.join(name).join("bin");
    cache.once(name, &requirements.join(" "), || {
        command!("python3", "-m", "venv", empty_dir(cache.dir.join(name))?).run()?;
        let mut pip =
            command!(bin.join("pip"), "install", "--quiet", "--disable-pip-version-check");
        pip.args(requirements).run()
    })?;
    Ok(bin)
}
