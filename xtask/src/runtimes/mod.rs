//! Gathers the container runtimes that the `runtimes` tier runs. Nothing is installed on the system.

mod containerd;
mod gvisor;
mod shim;

use std::fs;
use std::path::PathBuf;

use anyhow::Result;

use crate::cache::Cache;

/// Fetches the runtimes, and returns the folder whose `bin` holds them.
pub fn fetch() -> Result<PathBuf> {
    let (bin, cache) = (runsc()?.join("bin"), Cache::open("runtimes")?);
    shim::build(&cache, &bin)?;
    containerd::fetch(&cache, &bin)?;
    Ok(cache.dir)
}

/// The same, with gVisor alone.
pub fn runsc() -> Result<PathBuf> {
    let cache = Cache::open("runtimes")?;
    let bin = cache.dir.join("bin");
    fs::create_dir_all(&bin)?;
    gvisor::fetch_runsc(&cache, &bin)?;
    Ok(cache.dir)
}
