//! Downloads and builds that outlive a checkout.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cache_dir::cache_dir;
use crate::process::announce;

pub fn root() -> Result<PathBuf> {
    cache_dir().context("neither XDG_CACHE_HOME nor HOME is set")
}

/// A folder of the cache, locked by one task at a time.
pub struct Cache {
    pub dir: PathBuf,
    _lock: File,
}

impl Cache {
    /// Waits until no other task has locked the folder `name`.
    pub fn open(name: &str) -> Result<Self> {
        Self::at(root()?.join(name))
    }

    fn at(dir: PathBuf) -> Result<Self> {
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let lock = File::create(dir.join(".lock"))?;
        if lock.try_lock().is_err() {
            announce(format_args!("waiting for another task to finish with {}", dir.display()));
            lock.lock()?;
        }
        Ok(Self { dir, _lock: lock })
    }

    /// Does `work` unless it has been completed with the same `recipe`, such as a list of versions.
    /// Work that was interrupted is done again.
    pub fn once(&self, step: &str, recipe: &str, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.is_done(step, recipe) {
            return Ok(());
        }
        let stamp = self.stamp(step);
        announce(format_args!("preparing {step} in {}", self.dir.display()));
        File::create(&stamp)?;
        work().with_context(|| format!("cannot prepare {step}"))?;
        Ok(fs::write(stamp, recipe)?)
    }

    pub fn is_done(&self, step: &str, recipe: &str) -> bool {
        fs::read_to_string(self.stamp(step)).is_ok_and(|done| done == recipe)
    }

    fn stamp(&self, step: &str) -> PathBuf {
        self.dir.join(format!(".{step}.done"))
    }
}

/// Makes `dir` an empty folder, whatever it held.
pub fn empty_dir(dir: impl AsRef<Path>) -> Result<PathBuf> {
    let dir = dir.as_ref();
    if dir.exists() {
        fs::remove_dir_all(dir).with_context(|| format!("cannot empty {}", dir.display()))?;
    }
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    Ok(dir.to_owned())
}

/// The entry of `dir` whose name contains `part`.
pub fn entry_named(dir: &Path, part: &str) -> Result<PathBuf> {
    let found =
        fs::read_dir(dir)?.flatten().find(|e| e.file_name().to_string_lossy().contains(part));
    Ok(found.with_context(|| format!("{} holds no *{part}*", dir.display()))?.path())
}

#[cfg(test)]
mod tests {
    use anyhow::bail;

    use super::*;

    fn runs(cache: &Cache, recipe: &str) -> bool {
        let mut ran = false;
        let work = || {
            ran = true;
            Ok(())
        };
        cache.once("step", recipe, work).unwrap();
        ran
    }

    #[test]
    fn a_step_runs_again_only_for_a_new_recipe() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache::at(dir.path().to_owned()).unwrap();
        assert_eq!(["1", "1", "2"].map(|recipe| runs(&cache, recipe)), [true, false, true]);
    }

    #[test]
    fn a_step_that_failed_halfway_spoils_the_earlier_result() {
        let dir = tempfile::tempdir().unwrap();
        let cache = Cache::at(dir.path().to_owned()).unwrap();
        runs(&cache, "1");
        assert!(cache.once("step", "2", || bail!("interrupted")).is_err());
        assert!(runs(&cache, "1"));
    }
}
