//! The release files: a static binary, an image of it, and checksums.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::cache::empty_dir;
use crate::image::{self, Image};
use crate::process::{Run, announce, command};
use crate::{setup, workspace};

/// Every package of the workspace has the same version.
const VERSION: &str = env!("CARGO_PKG_VERSION");
const PROGRAM: &str = "/usr/local/bin/culvert";

pub fn run() -> Result<()> {
    setup::ensure(&[])?;
    package(&static_agent("release")?, &empty_dir(workspace::root().join("dist"))?)
}

fn package(agent: &Path, dist: &Path) -> Result<()> {
    let stem = format!("culvert-{VERSION}-linux-{}", image::architecture());
    let (binary, image) = (format!("{stem}.tar.gz"), format!("{stem}.oci.tar"));

    let files = empty_dir(dist.join(&stem))?;
    fs::copy(agent, files.join("culvert"))?;
    fs::copy(workspace::root().join("LICENSE"), files.join("LICENSE"))?;
    image::tar(&dist.join(&binary), &files).args(["--gzip", "culvert", "LICENSE"]).run()?;
    fs::remove_dir_all(files)?;
    write_image(agent, &dist.join(&image))?;

    let sums = command!("sha256sum", binary, image).current_dir(dist).read()?;
    fs::write(dist.join("SHA256SUMS"), sums)?;
    announce(format_args!("wrote {binary}, {image} and SHA256SUMS to {}", dist.display()));
    Ok(())
}

/// Builds an agent that needs no library. Only the last crate gets the flag, so the rest is reused.
pub fn static_agent(profile: &str) -> Result<PathBuf> {
    let target = ["rustc", "--package=culvert", "--bin=culvert", "--profile", profile];
    workspace::build(&[&target[..], &["--", "-Ctarget-feature=+crt-static"]].concat())?
        .program("culvert")
}

/// Writes the image `culvert:VERSION`, as the Dockerfile does.
pub fn write_image(agent: &Path, archive: &Path) -> Result<()> {
    let image = Image::create(archive)?;
    image.copy(agent, PROGRAM)?;
    image.copy(workspace::root().join("LICENSE"), "/usr/share/doc/culvert/LICENSE")?;
    let labels = json!({
        "org.opencontainers.image.title": "culvert",
        "org.opencontainers.image.version": VERSION,
        "org.opencontainers.image.licenses": env!("CARGO_PKG_LICENSE"),
    });
    let settings =
        json!({"Entrypoint": [PROGRAM], "Env": ["PATH=/usr/local/bin"], "Labels": labels});
    image.finish(&format!("culvert:{VERSION}"), &settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksums_verify_and_the_archived_program_runs() {
        let dist = tempfile::tempdir().unwrap();
        package("/bin/echo".as_ref(), dist.path()).unwrap();
        let shell = |line| command!("sh", "-c", line).current_dir(dist.path()).read().unwrap();
        assert_eq!(shell("sha256sum --check SHA256SUMS").matches(": OK").count(), 2);
        assert_eq!(shell("tar -xf *.tar.gz && ./culvert runs"), "runs\n");
    }
}
