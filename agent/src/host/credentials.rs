//! The files in `--credentials-dir`.
//!
//! They are polled. That follows every way to replace one, such as the swap of a Secret volume's link.

use std::collections::{HashMap, HashSet};
use std::fs::OpenOptions;
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::model::proxy::{MAX_CREDENTIALS, Secret};

pub(crate) struct Credentials {
    dir: PathBuf,
    known: HashMap<String, Result<Secret, String>>,
}

impl Credentials {
    pub(crate) fn new(dir: PathBuf) -> Self {
        Self { dir, known: HashMap::new() }
    }

    /// `name` has no `/`, which the policy's parser has checked.
    pub(crate) fn get(&mut self, name: &str) -> Result<Secret, String> {
        self.known.entry(name.into()).or_insert_with(|| read(&self.dir.join(name))).clone()
    }

    /// Reads the files `in_use` again and forgets the others. Returns the names of those that changed.
    pub(crate) fn refresh(&mut self, in_use: &HashSet<&str>) -> HashSet<String> {
        self.known.retain(|name, _| in_use.contains(name.as_str()));
        let changed = self.known.iter_mut().filter_map(|(name, known)| {
            let before = std::mem::replace(known, read(&self.dir.join(name)));
            (before != *known).then(|| name.clone())
        });
        changed.collect()
    }
}

fn read(path: &Path) -> Result<Secret, String> {
    let contents = || {
        // Opening a FIFO would otherwise wait for a writer.
        let file = OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
        if !file.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let mut bytes = Vec::new();
        file.take(MAX_CREDENTIALS as u64 + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let path = path.display();
    let bytes =
        contents().map_err(|error| format!("cannot read proxy.credentials {path}: {error}"))?;
    Secret::credentials(&bytes).map_err(|problem| {
        format!("proxy.credentials {path} must be one line of user:password, but {problem}")
    })
}
