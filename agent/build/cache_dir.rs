//! Shared by the agent's build script, `cargo xtask` and the cluster harness.

use std::env;
use std::path::{Path, PathBuf};

/// The folder for tools that outlive a checkout.
pub fn cache_dir() -> Option<PathBuf> {
    let home = || env::var_os("HOME").map(|home| Path::new(&home).join(".cache"));
    Some(env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(home)?.join("culvert"))
}
