//! Writes container images without a container engine. Equal files give an equal archive.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::cache::empty_dir;
use crate::process::{Run, command};

const MEDIA: &str = "application/vnd.oci.image";

/// An image of one layer, being put together.
pub struct Image {
    archive: PathBuf,
    work: PathBuf,
}

impl Image {
    pub fn create(archive: &Path) -> Result<Self> {
        let work = empty_dir(archive.with_extension("work"))?;
        fs::create_dir(work.join("root"))?;
        Ok(Self { archive: archive.to_owned(), work })
    }

    /// Where the image's file `path` is to be put. Its folder exists.
    pub fn place(&self, path: &str) -> Result<PathBuf> {
        let place = self.work.join("root").join(path.trim_start_matches('/'));
        fs::create_dir_all(place.parent().context("no folder")?)?;
        Ok(place)
    }

    pub fn copy(&self, from: impl AsRef<Path>, path: &str) -> Result<()> {
        let from = from.as_ref();
        fs::copy(from, self.place(path)?)
            .with_context(|| format!("cannot copy {}", from.display()))?;
        Ok(())
    }

    /// Writes an OCI archive that Docker can load too. `settings` is the configuration's `config`.
    pub fn finish(self, name: &str, settings: &Value) -> Result<()> {
        let layout = self.work.join("layout");
        fs::create_dir_all(layout.join("blobs/sha256"))?;
        let pending = layout.join("pending");
        let json_blob = |kind: &str, content: Value| {
            fs::write(&pending, content.to_string())?;
            store(&layout, &pending, kind)
        };

        tar(&pending, &self.work.join("root")).arg(".").run()?;
        let layer = store(&layout, &pending, "layer.v1.tar")?;
        let rootfs = json!({"type": "layers", "diff_ids": [layer["digest"]]});
        let config = json!({"architecture": architecture(), "os": "linux", "config": settings, "rootfs": rootfs});
        let config = json_blob("config.v1+json", config)?;
        let kind = format!("{MEDIA}.manifest.v1+json");
        let manifest =
            json!({"schemaVersion": 2, "mediaType": kind, "config": config, "layers": [layer]});
        let mut manifest = json_blob("manifest.v1+json", manifest)?;
        manifest["annotations"] = json!({
            "io.containerd.image.name": qualified(name),
            "org.opencontainers.image.ref.name": name.rsplit(':').next(),
        });

        let docker = json!({"RepoTags": [name], "Config": blob(&config), "Layers": [blob(&layer)]});
        for (file, content) in [
            ("oci-layout", json!({"imageLayoutVersion": "1.0.0"})),
            ("index.json", json!({"schemaVersion": 2, "manifests": [manifest]})),
            ("manifest.json", json!([docker])),
        ] {
            fs::write(layout.join(file), content.to_string())?;
        }
        tar(&self.archive, &layout)
            .args(["oci-layout", "index.json", "manifest.json", "blobs"])
            .run()?;
        Ok(fs::remove_dir_all(&self.work)?)
    }
}

/// A tar command that records no owners or times. The caller adds the names of files in `dir`.
pub fn tar(archive: &Path, dir: &Path) -> Command {
    let mut tar = command!("tar", "--create", "--file", archive, "--directory", dir);
    tar.args(["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "--numeric-owner"]);
    tar.arg("--mode=u=rwX,go=rX");
    tar
}

/// Moves `file` among the layout's blobs, and returns its descriptor.
fn store(layout: &Path, file: &Path, kind: &str) -> Result<Value> {
    let sum = command!("sha256sum").stdin(fs::File::open(file)?).read()?;
    let digest = format!("sha256:{}", sum.split(' ').next().unwrap_or_default());
    let size = fs::metadata(file)?.len();
    let descriptor =
        json!({"mediaType": format!("{MEDIA}.{kind}"), "digest": digest, "size": size});
    fs::rename(file, layout.join(blob(&descriptor)))?;
    Ok(descriptor)
}

fn blob(descriptor: &Value) -> String {
    format!("blobs/{}", descriptor["digest"].as_str().unwrap_or_default().replace(':', "/"))
}

/// The name under which a runtime looks for an image that a pod calls `name`.
fn qualified(name: &str) -> String {
    if name.contains('/') { name.to_owned() } else { format!("docker.io/library/{name}") }
}

/// This machine's architecture, as images and Debian name it.
pub fn architecture() -> &'static str {
    match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn archive(dir: &Path, mode: u32) -> PathBuf {
        let path = dir.join(format!("{mode}.tar"));
        let image = Image::create(&path).unwrap();
        let file = image.place("/etc/motd").unwrap();
        fs::write(&file, "hello").unwrap();
        fs::set_permissions(file, fs::Permissions::from_mode(mode)).unwrap();
        image.finish("motd:1", &json!({})).unwrap();
        path
    }

    #[test]
    fn the_builders_umask_leaves_no_trace() {
        let dir = tempfile::tempdir().unwrap();
        let [strict, lax] = [0o600, 0o664].map(|mode| fs::read(archive(dir.path(), mode)).unwrap());
        assert!(strict == lax, "the archives differ");
    }

    #[test]
    fn the_index_leads_to_the_files() {
        let dir = tempfile::tempdir().unwrap();
        let extract = |file: &Path| command!("tar", "-xf", file, "-C", dir.path()).run().unwrap();
        let json = |name: &str| -> Value {
            serde_json::from_slice(&fs::read(dir.path().join(name)).unwrap()).unwrap()
        };
        extract(&archive(dir.path(), 0o644));
        let manifest = json(&blob(&json("index.json")["manifests"][0]));
        extract(&dir.path().join(blob(&manifest["layers"][0])));
        assert_eq!(fs::read_to_string(dir.path().join("etc/motd")).unwrap(), "hello");
    }
}
