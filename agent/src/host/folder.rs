//! Small jobs on folders and files.

use std::fs;
use std::io;
use std::path::Path;
use std::str::FromStr;

/// The numbers in the names of the entries called `<prefix><number>`. None if `dir` is unreadable.
pub fn numbered<T: FromStr>(dir: &Path, prefix: &str) -> Vec<T> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok())
        .collect()
}

/// Replaces a file so that a crash leaves the old contents or the new.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = path.with_extension("new");
    fs::write(&staged, contents)?;
    fs::rename(staged, path)
}
