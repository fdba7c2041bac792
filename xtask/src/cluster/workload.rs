//! The image that test pods run: busybox, and real programs from this machine with their libraries.

use std::os::unix::fs::symlink;
use std::path::Path;
use std::{env, fs};

use anyhow::Result;
use serde_json::json;

use crate::architecture::Architecture;
use crate::debian;
use crate::image::Image;
use crate::process::{Run, command};

pub const PROGRAMS: [&str; 2] = ["/usr/bin/curl", "/usr/bin/tinyproxy"];

pub fn write(archive: &Path) -> Result<()> {
    let image = Image::create(archive, Architecture::HOST)?;
    let busybox = debian::busybox(Architecture::HOST)?;
    image.copy(&busybox, "/bin/busybox")?;
    for applet in command!(busybox, "--list").read()?.lines().filter(|&name| name != "busybox") {
        symlink("busybox", image.place(&format!("/bin/{applet}"))?)?;
    }

    // This program's libraries let any other Rust program run from a volume.
    let linked = command!("ldd", env::current_exe()?).args(PROGRAMS).read()?;
    let libraries =
        linked.lines().filter(|line| line.starts_with('\t')).flat_map(str::split_whitespace);
    for file in libraries.filter(|word| word.starts_with('/')).chain(PROGRAMS) {
        image.copy(file, file)?;
    }
    image.copy("/lib/x86_64-linux-gnu/libm.so.6", "/lib/x86_64-linux-gnu/libm.so.6")?;

    let users = "root:x:0:0::/:/bin/sh\nsandbox:x:1000:1000::/:/bin/sh\n";
    fs::write(image.place("/etc/passwd")?, users)?;
    let settings = json!({"Cmd": ["sleep", "infinity"], "Env": ["PATH=/usr/bin:/bin"]});
    image.finish("localhost/workload:1", &settings)
}
