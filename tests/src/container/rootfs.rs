//! The root file system that a lab's containers share: the host's programs, and little else.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::{built, run};

const FILES: [(&str, &str); 5] = [
    ("etc/passwd", "root:x:0:0::/tmp:/bin/sh\nsandbox:x:1000:1000::/tmp:/bin/sh\n"),
    ("etc/group", "root:x:0:\nsandbox:x:1000:\n"),
    ("etc/hosts", "127.0.0.1 localhost sandbox\n::1 localhost\n"),
    ("etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files dns\n"),
    ("etc/resolv.conf", ""),
];

/// What containers see of the host, read-only and at the same paths.
pub(crate) fn host_paths() -> Result<Vec<PathBuf>> {
    let needed = ["alternatives", "java", "ld.so.cache", "postgresql-common", "python", "ssl"];
    let mut paths = vec![PathBuf::from("/usr")];
    for entry in fs::read_dir("/etc")? {
        let entry = entry?;
        if needed.iter().any(|name| entry.file_name().to_string_lossy().starts_with(name)) {
            paths.push(entry.path());
        }
    }
    Ok(paths)
}

/// Makes every mount point beforehand, since runc cannot from inside a user namespace.
pub(crate) fn create(root: &Path) -> Result<()> {
    for dir in ["dev", "etc", "lab", "proc", "shared", "sys", "tmp"] {
        fs::create_dir_all(root.join(dir))?;
    }
    // runc gives a tmpfs the mode of its mount point.
    fs::set_permissions(root.join("tmp"), Permissions::from_mode(0o1777))?;
    for link in ["bin", "lib", "lib64", "sbin"] {
        symlink(Path::new("usr").join(link), root.join(link))?;
    }
    for (path, contents) in FILES {
        fs::write(root.join(path), contents)?;
    }
    for path in host_paths()? {
        let target = root.join(path.strip_prefix("/")?);
        if path.is_dir() { fs::create_dir(target) } else { fs::write(target, "") }?;
    }
    // `cp` makes the copies. If this process did, another thread's fork could inherit a descriptor
    // that is open for writing, and executing the file would fail with ETXTBSY.
    let helpers = [built("lab-probe")?, built("lab-proxy")?];
    run(Command::new("cp").args(helpers).arg(root.join("lab")))?.success()?;
    run(Command::new("chmod").args(["-R", "a+rX"]).arg(root))?.success().map(drop)
}
