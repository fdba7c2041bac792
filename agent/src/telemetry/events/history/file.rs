//! A history's file in the state folder, which is `sandboxes/<id>.history`.

use std::path::PathBuf;
use std::{fs, io};

use super::History;
use crate::host::store::Store;
use crate::model::CgroupId;

fn path(store: &Store, id: CgroupId) -> PathBuf {
    store.names(id).with_extension("history")
}

impl History {
    /// A missing or damaged file gives an empty history.
    pub(crate) fn load(store: &Store, id: CgroupId) -> Self {
        fs::read(path(store, id)).ok().and_then(|bytes| Self::decode(&bytes)).unwrap_or_default()
    }

    pub(crate) fn save(&self, store: &Store, id: CgroupId) -> io::Result<()> {
        // Another thread writes the sandbox's other files, so this one has its own staging file.
        let path = path(store, id);
        let staged = path.with_extension("history-new");
        let saved = fs::write(&staged, self.encode()?).and_then(|()| fs::rename(&staged, path));
        saved.inspect_err(|_| drop(fs::remove_file(&staged)))
    }

    pub(crate) fn remove(store: &Store, id: CgroupId) {
        let _ = fs::remove_file(path(store, id));
    }
}
