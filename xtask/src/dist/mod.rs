//! The release files: a static binary, an image and a Debian package for each architecture.

pub mod deb;

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde_json::json;

use crate::architecture::Architecture;
use crate::cache::empty_dir;
use crate::image::{self, Image};
use crate::process::{Run, announce, command};
use crate::{setup, workspace};

/// Every package of the workspace has the same version.
const VERSION: &str = env!("CARGO_PKG_VERSION");
const IMAGE: &str = concat!("culvert:", env!("CARGO_PKG_VERSION"));
const PROGRAM: &str = "/usr/local/bin/culvert";
/// kubectl finds its plugins by this name.
const PLUGIN: &str = "kubectl-culvert";

/// A static build of the agent.
pub struct Agent {
    pub path: PathBuf,
    pub architecture: Architecture,
}

impl Agent {
    pub fn build(architecture: Architecture, profile: &str) -> Result<Self> {
        let target = ["--package=culvert", "--bin=culvert", "--profile", profile];
        let built = if architecture == Architecture::HOST {
            // Only the last crate gets the flag, so the rest is reused.
            let flag = ["--", "-Ctarget-feature=+crt-static"];
            workspace::build(&[&["rustc"], &target[..], &flag].concat())?
        } else {
            workspace::build_with(setup::cross::cargo(architecture)?, &target)?
        };
        Ok(Self { path: built.program("culvert")?, architecture })
    }
}

/// Builds for the named architectures, or for all.
pub fn run(names: &[&str]) -> Result<()> {
    let named = names.iter().map(|name| Architecture::named(name)).collect::<Result<Vec<_>>>()?;
    let wanted =
        Architecture::ALL.into_iter().filter(|one| named.is_empty() || named.contains(one));
    setup::ensure(&[])?;
    let native = Agent::build(Architecture::HOST, "release")?;
    let agents = wanted.map(|one| Agent::build(one, "release")).collect::<Result<Vec<_>>>()?;
    package(&agents, &native.path, &empty_dir(workspace::root().join("dist"))?)
}

/// `native` is an agent that this machine can run.
fn package(agents: &[Agent], native: &Path, dist: &Path) -> Result<()> {
    let (mut files, mut images) = (Vec::new(), Vec::new());
    for agent in agents {
        let file =
            |kind| dist.join(format!("culvert-{VERSION}-linux-{}.{kind}", agent.architecture.name));
        write_tarball(agent, &file("tar.gz"))?;
        write_image(agent, &file("oci.tar"))?;
        files.extend([file("tar.gz"), file("oci.tar"), deb::write(agent, native, dist)?]);
        images.push(file("oci.tar"));
    }
    let combined = dist.join(format!("culvert-{VERSION}-linux.oci.tar"));
    image::combine(&images, IMAGE, &combined)?;
    files.push(combined);

    let names = files.iter().filter_map(|file| file.file_name());
    let sums = command!("sha256sum").args(names).current_dir(dist).read()?;
    fs::write(dist.join("SHA256SUMS"), &sums)?;
    announce(format_args!("wrote these files and SHA256SUMS to {}\n{sums}", dist.display()));
    Ok(())
}

fn write_tarball(agent: &Agent, archive: &Path) -> Result<()> {
    let files = empty_dir(archive.with_extension("work"))?;
    fs::copy(&agent.path, files.join("culvert"))?;
    symlink("culvert", files.join(PLUGIN))?;
    fs::copy(workspace::root().join("LICENSE"), files.join("LICENSE"))?;
    image::tar(archive, &files).args(["--gzip", "culvert", PLUGIN, "LICENSE"]).run()?;
    Ok(fs::remove_dir_all(files)?)
}

/// Writes the image `culvert:VERSION`, as the Dockerfile does.
pub fn write_image(agent: &Agent, archive: &Path) -> Result<()> {
    let image = Image::create(archive, agent.architecture)?;
    image.copy(&agent.path, PROGRAM)?;
    image.copy(workspace::root().join("LICENSE"), "/usr/share/doc/culvert/LICENSE")?;
    let labels = json!({
        "org.opencontainers.image.title": "culvert",
        "org.opencontainers.image.version": VERSION,
        "org.opencontainers.image.licenses": env!("CARGO_PKG_LICENSE"),
    });
    let settings =
        json!({"Entrypoint": [PROGRAM], "Env": ["PATH=/usr/local/bin"], "Labels": labels});
    image.finish(IMAGE, &settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksums_verify_and_each_architectures_files_hold_its_own_program() {
        let dist = tempfile::tempdir().unwrap();
        let agents = [("/bin/echo", Architecture::AMD64), ("/bin/true", Architecture::ARM64)];
        let agents = agents.map(|(path, architecture)| Agent { path: path.into(), architecture });
        package(&agents, "/bin/echo".as_ref(), dist.path()).unwrap();
        let shell = |line| command!("sh", "-c", line).current_dir(dist.path()).read().unwrap();
        assert_eq!(shell("sha256sum --check SHA256SUMS").matches(": OK").count(), 7);
        assert_eq!(shell("tar -xf *amd64.tar.gz && ./kubectl-culvert runs"), "runs\n");
        assert_eq!(shell("dpkg-deb --field *arm64.deb Architecture"), "arm64\n");
        shell("dpkg-deb --extract *arm64.deb root && cmp root/usr/bin/culvert /bin/true");
    }
}
