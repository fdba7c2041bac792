//! Writes container images without a container engine. Equal files give an equal archive.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::architecture::Architecture;
use crate::cache::empty_dir;
use crate::process::{Run, command};

const MEDIA: &str = "application/vnd.oci.image";

/// An image of one layer, being put together.
pub struct Image {
    archive: PathBuf,
    work: PathBuf,
    architecture: Architecture,
}

impl Image {
    pub fn create(archive: &Path, architecture: Architecture) -> Result<Self> {
        let work = empty_dir(archive.with_extension("work"))?;
        fs::create_dir(work.join("root"))?;
        Ok(Self { archive: archive.to_owned(), work, architecture })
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
        let config = json!({"architecture": self.architecture.name, "os": "linux", "config": settings, "rootfs": rootfs});
        let config = json_blob("config.v1+json", config)?;
        let kind = format!("{MEDIA}.manifest.v1+json");
        let manifest =
            json!({"schemaVersion": 2, "mediaType": kind, "config": config, "layers": [layer]});
        let mut manifest = json_blob("manifest.v1+json", manifest)?;
        manifest["platform"] = json!({"architecture": self.architecture.name, "os": "linux"});
        write_index(&layout, manifest, name)?;

        let docker = json!({"RepoTags": [name], "Config": blob(&config), "Layers": [blob(&layer)]});
        fs::write(layout.join("manifest.json"), json!([docker]).to_string())?;
        tar(&self.archive, &layout)
            .args(["oci-layout", "index.json", "manifest.json", "blobs"])
            .run()?;
        Ok(fs::remove_dir_all(&self.work)?)
    }
}

/// Writes an OCI archive in which `name` stands for all of `images`, one for each architecture.
pub fn combine(images: &[PathBuf], name: &str, archive: &Path) -> Result<()> {
    let (layout, mut manifests) = (empty_dir(archive.with_extension("work"))?, Vec::new());
    for image in images {
        command!("tar", "-xf", image, "--no-same-owner", "-C", layout).run()?;
        let mut index: Value = serde_json::from_slice(&fs::read(layout.join("index.json"))?)?;
        let mut manifest = index["manifests"][0].take();
        manifest.as_object_mut().context("an image has no manifest")?.remove("annotations");
        manifests.push(manifest);
    }
    let (kind, pending) = (format!("{MEDIA}.index.v1+json"), layout.join("pending"));
    let index = json!({"schemaVersion": 2, "mediaType": kind, "manifests": manifests});
    fs::write(&pending, index.to_string())?;
    write_index(&layout, store(&layout, &pending, "index.v1+json")?, name)?;
    tar(archive, &layout).args(["oci-layout", "index.json", "blobs"]).run()?;
    Ok(fs::remove_dir_all(layout)?)
}

/// Makes the blob that `descriptor` describes the layout's only image.
fn write_index(layout: &Path, mut descriptor: Value, name: &str) -> Result<()> {
    descriptor["annotations"] = json!({
        "io.containerd.image.name": qualified(name),
        "org.opencontainers.image.ref.name": name.rsplit(':').next(),
    });
    let index = json!({"schemaVersion": 2, "manifests": [descriptor]});
    fs::write(layout.join("oci-layout"), json!({"imageLayoutVersion": "1.0.0"}).to_string())?;
    Ok(fs::write(layout.join("index.json"), index.to_string())?)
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    fn archive(dir: &Path, mode: u32, architecture: Architecture) -> PathBuf {
        let path = dir.join(format!("{mode}-{}.tar", architecture.name));
        let image = Image::create(&path, architecture).unwrap();
        let file = image.place("/etc/motd").unwrap();
        fs::write(&file, architecture.machine).unwrap();
        fs::set_permissions(file, fs::Permissions::from_mode(mode)).unwrap();
        image.finish("motd:1", &json!({})).unwrap();
        path
    }

    #[test]
    fn the_builders_umask_leaves_no_trace() {
        let dir = tempfile::tempdir().unwrap();
        let [strict, lax] = [0o600, 0o664]
            .map(|mode| fs::read(archive(dir.path(), mode, Architecture::HOST)).unwrap());
        assert!(strict == lax, "the archives differ");
    }

    #[test]
    fn the_index_leads_to_each_architectures_files() {
        let dir = tempfile::tempdir().unwrap();
        let extract = |file: &Path| command!("tar", "-xf", file, "-C", dir.path()).run().unwrap();
        let json = |name: &str| -> Value {
            serde_json::from_slice(&fs::read(dir.path().join(name)).unwrap()).unwrap()
        };
        let images = Architecture::ALL.map(|one| archive(dir.path(), 0o644, one));
        combine(&images, "motd:1", &dir.path().join("all.tar")).unwrap();
        extract(&dir.path().join("all.tar"));
        let index = json(&blob(&json("index.json")["manifests"][0]));
        for (at, Architecture { name, machine }) in Architecture::ALL.into_iter().enumerate() {
            let manifest = json(&blob(&index["manifests"][at]));
            assert_eq!(index["manifests"][at]["platform"]["architecture"], name);
            assert_eq!(json(&blob(&manifest["config"]))["architecture"], name);
            extract(&dir.path().join(blob(&manifest["layers"][0])));
            assert_eq!(fs::read_to_string(dir.path().join("etc/motd")).unwrap(), machine);
        }
    }
}
