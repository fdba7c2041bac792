//! Helpers for folders and files.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use nix::sys::statfs::{FsType, statfs};

/// A path that leads to an open file, wherever that file is mounted.
pub(crate) fn fd_path(file: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

/// Whether `path` is on a file system of this kind.
pub(crate) fn is_on(path: &Path, kind: FsType) -> bool {
    statfs(path).is_ok_and(|found| found.filesystem_type() == kind)
}

/// Reads a file of `/proc` or of a cgroup. Such a file claims to be empty, so `fs::read` would take
/// it in many small steps.
pub(crate) fn read_pseudo_file(path: impl AsRef<Path>) -> io::Result<String> {
    let mut bytes = Vec::with_capacity(4096);
    // With `take`, the file is not asked for its size.
    File::open(path)?.take(u64::MAX).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

/// The folders in `dir`. There are none if `dir` is unreadable.
pub(crate) fn subfolders(dir: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
}

/// The numbers of the entries named `<prefix><number>`. The list is empty if `dir` is unreadable.
pub(crate) fn numbered<T: FromStr>(dir: &Path, prefix: &str) -> Vec<T> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok())
        .collect()
}

/// Replaces a file so that a crash leaves the old contents or the new.
pub(crate) fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = path.with_extension("new");
    fs::write(&staged, contents)?;
    fs::rename(staged, path)
}

/// As [`replace`], but safe against a power cut, and against two agents that write at once.
pub(crate) fn replace_durably(path: &Path, contents: &[u8]) -> io::Result<()> {
    let staged = path.with_extension(std::process::id().to_string());
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&staged)?;
    file.write_all(contents)?;
    file.sync_all()?;
    fs::rename(staged, path)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()
}
