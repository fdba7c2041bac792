//! Stores the API server's last known objects on the node, for an agent that starts during an
//! outage.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;
use tokio::time::sleep;
use tracing::warn;

use crate::host::folder;

const FORMAT: u32 = 1;
/// The pause after a write, which spares the disk while many pods start.
const WRITE_INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Stored<T> {
    format: u32,
    content: T,
}

/// One cache file. [`Cache::store`] replaces its content in memory, and [`Cache::writer`] on the
/// disk.
pub(crate) struct Cache {
    path: PathBuf,
    content: watch::Sender<Vec<u8>>,
}

impl Cache {
    pub(crate) fn new(state_dir: &Path, name: &str) -> Self {
        Self { path: state_dir.join("kubernetes").join(name), content: watch::Sender::default() }
    }

    /// An unusable file counts as none, so the agent waits for the API server.
    pub(crate) fn load<T: DeserializeOwned>(&self) -> Option<T> {
        read(&self.path)
            .inspect_err(|error| warn!("ignoring {}: {error:#}", self.path.display()))
            .ok()
            .flatten()
    }

    /// Whether an earlier agent may have written the file, usable or not.
    pub(crate) fn exists(&self) -> bool {
        !matches!(self.path.try_exists(), Ok(false))
    }

    pub(crate) fn store(&self, content: impl Serialize) {
        match serde_json::to_vec(&Stored { format: FORMAT, content }) {
            Ok(new) if *self.content.borrow() != new => drop(self.content.send_replace(new)),
            Ok(_) => {}
            Err(error) => warn!("cannot encode {}: {error}", self.path.display()),
        }
    }

    /// Keeps the file up to date. Changes that come close together share a write.
    pub(crate) fn writer(&self) -> impl Future<Output = ()> + use<> {
        let (path, mut content) = (self.path.clone(), self.content.subscribe());
        async move {
            while content.changed().await.is_ok() {
                let (target, bytes) = (path.clone(), content.borrow_and_update().clone());
                let written = tokio::task::spawn_blocking(move || write(&target, &bytes)).await;
                if let Ok(Err(error)) = written {
                    warn!("cannot write {}: {error}", path.display());
                    sleep(RETRY).await;
                    content.mark_changed();
                }
                sleep(WRITE_INTERVAL).await;
            }
        }
    }
}

fn read<T: DeserializeOwned>(path: &Path) -> anyhow::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    let Stored { format, content } = serde_json::from_slice::<Stored<serde_json::Value>>(&bytes)?;
    ensure!(format == FORMAT, "it has format {format}, and this version reads format {FORMAT}");
    serde_json::from_value(content).context("its content is damaged")
}

fn write(path: &Path, bytes: &[u8]) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path.parent().unwrap_or(path))?;
    folder::replace_durably(path, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_last_content_is_there_for_the_next_agent() {
        let state = tempfile::tempdir().unwrap();
        let cache = Cache::new(state.path(), "a.json");
        let writer = cache.writer();
        cache.store([1]);
        cache.store([2]);
        drop(cache);
        writer.await;
        assert_eq!(Cache::new(state.path(), "a.json").load(), Some([2]));
    }

    #[test]
    fn a_damaged_or_newer_file_counts_as_none() {
        let state = tempfile::tempdir().unwrap();
        let cache = Cache::new(state.path(), "a.json");
        for text in ["", r#"{"format": 1, "content": "x"}"#, r#"{"format": 2, "content": [1]}"#] {
            write(&cache.path, text.as_bytes()).unwrap();
            assert_eq!(cache.load::<[u8; 1]>(), None, "{text}");
        }
    }
}
