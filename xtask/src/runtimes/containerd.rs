//! containerd 2, and a runc that can run pods in user namespaces. Debian 13 has neither.

use std::fs;
use std::path::Path;

use anyhow::Result;

use crate::cache::{Cache, empty_dir};
use crate::debian::Suite;
use crate::process::{Run, command};

/// Leaves containerd, its shim for runc, `ctr` and runc in `bin`.
pub(super) fn fetch(cache: &Cache, bin: &Path) -> Result<()> {
    // runc names its libraries by absolute path, so a cache that has moved is filled again.
    cache.once("containerd", &format!("forky in {}", cache.dir.display()), || {
        let root = empty_dir(cache.dir.join("forky"))?;
        Suite::open("forky")?.unpack(&["containerd", "runc", "libc6", "libseccomp2"], &root)?;
        for program in ["bin/containerd", "bin/containerd-shim-runc-v2", "bin/ctr", "sbin/runc"] {
            let file = root.join("usr").join(program);
            fs::rename(&file, bin.join(file.file_name().unwrap_or_default()))?;
        }
        // runc needs a newer libc than Debian 12's. It executes itself again through
        // `/proc/self/exe`, so a wrapper that starts it with another loader does not work.
        let libraries = root.join("usr/lib/x86_64-linux-gnu");
        let loader = libraries.join("ld-linux-x86-64.so.2");
        command!(
            "patchelf",
            "--set-interpreter",
            loader,
            "--set-rpath",
            libraries,
            bin.join("runc")
        )
        .run()
    })
}
