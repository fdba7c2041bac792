//! Policies from bytes, from the API server, and from files and folders.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::duplicate;
use super::field::Field;
use super::{Error, Policy, applied, encoding, limits, syntax};

/// Reads every policy in one file's content. `file` is only for messages.
pub fn parse(file: &str, bytes: &[u8]) -> Result<Vec<Policy>, Error> {
    Reader::default().parse(file, bytes, false)
}

/// Reads a custom resource as the API server sends it.
pub fn from_json(resource: &serde_json::Value) -> Result<Policy, Error> {
    let tree = syntax::from_value(applied::with_nulls(resource).as_ref().unwrap_or(resource))?;
    let document = Field::documents(&tree).next();
    Policy::read(document.ok_or_else(|| Error::in_file("", "expected a policy, found nothing"))?)
}

/// Reads every policy in these files and folders.
pub fn load(paths: &[PathBuf]) -> Result<Vec<Policy>, Error> {
    let (mut reader, mut policies) = (Reader::default(), Vec::new());
    for file in list_files(paths)? {
        let named = paths.contains(&file);
        policies.extend(reader.parse(&file.to_string_lossy(), &read_file(&file)?, named)?);
    }
    Ok(policies)
}

/// Reads several files, among which each policy's name must be unique.
#[derive(Default)]
pub struct Reader {
    defined_in: HashMap<Arc<str>, Arc<str>>,
}

impl Reader {
    /// If policies are `expected`, a file with no document is an error, since it may have been
    /// truncated.
    pub(crate) fn parse(
        &mut self,
        file: &str,
        bytes: &[u8],
        expected: bool,
    ) -> Result<Vec<Policy>, Error> {
        self.inspect(file, bytes, expected, |_, _| Ok(()))
    }

    /// Parses a file, and calls `each` with every policy and the document that it came from.
    pub(super) fn inspect(
        &mut self,
        file: &str,
        bytes: &[u8],
        expected: bool,
        mut each: impl FnMut(&Policy, Field<'_>) -> Result<(), Error>,
    ) -> Result<Vec<Policy>, Error> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(too_large(file));
        }
        let tree = syntax::read(file, &encoding::decode(file, bytes)?)?;
        if expected && Field::documents(&tree).next().is_none() {
            let advice = "if that is meant, write {kind: List, items: []} in it";
            return Err(Error::in_file(file, format!("the file holds no policy; {advice}")));
        }
        let (file, mut policies) = (Arc::<str>::from(file), Vec::new());
        for root in Field::documents(&tree) {
            for document in list_items(root)? {
                let policy = Policy::read(document)?;
                if let Some(first) = self.defined_in.insert(policy.id.clone(), file.clone()) {
                    return Err(duplicate(document, &policy.id, &first));
                }
                each(&policy, document)?;
                policies.push(policy);
            }
        }
        Ok(policies)
    }
}

/// The items of a `List`, as `kubectl get -o yaml` prints one, or else the document itself.
fn list_items(root: Field<'_>) -> Result<Vec<Field<'_>>, Error> {
    let top = root.mapping()?;
    let kind = top.get("kind").map(Field::text).transpose()?;
    if !matches!(kind, Some("List" | "ClusterEgressPolicyList" | "EgressPolicyList")) {
        return Ok(vec![root]);
    }
    let list = top.only(&["apiVersion", "kind", "metadata", "items"])?;
    Ok(list.require("items")?.items(limits::ITEMS)?.collect())
}

fn too_large(file: impl std::fmt::Display) -> Error {
    Error::in_file(file, format!("larger than {} MiB", limits::FILE_BYTES >> 20))
}

fn unreadable(path: &Path) -> impl Fn(io::Error) -> Error {
    move |error| Error::in_file(path.display(), format!("cannot read: {error}"))
}

/// A file's content, read no further than the size limit.
pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, Error> {
    let file = File::open(path).map_err(unreadable(path))?;
    let (size, limit) = (file.metadata().map_err(unreadable(path))?.len(), limits::FILE_BYTES);
    let mut bytes = Vec::new();
    if size <= limit as u64 {
        bytes.reserve_exact(size as usize + 1);
        file.take(limit as u64 + 1).read_to_end(&mut bytes).map_err(unreadable(path))?;
    }
    if size > limit as u64 || bytes.len() > limit {
        return Err(too_large(path.display()));
    }
    Ok(bytes)
}

/// Whether a folder's entry of this name is read. Skipping hidden names leaves out a ConfigMap's
/// `..data` and most editors' temporary files. The extension check leaves out the rest.
pub(crate) fn is_policy_name(name: &std::ffi::OsStr) -> bool {
    let name = name.to_string_lossy().to_ascii_lowercase();
    !name.starts_with(['.', '#', '~'])
        && [".yaml", ".yml", ".json"].iter().any(|extension| name.ends_with(extension))
}

/// The files that `paths` stand for: each file itself, and the policy files directly in each
/// folder, by name. A file that is reached twice is listed once.
pub fn list_files(paths: &[PathBuf]) -> Result<Vec<PathBuf>, Error> {
    let (mut files, mut seen) = (Vec::new(), HashSet::new());
    for path in paths {
        let named = fs::metadata(path).map_err(unreadable(path))?;
        let found = if named.is_dir() { list_folder(path)? } else { vec![(path.clone(), named)] };
        let fresh = found.into_iter().filter(|(_, file)| seen.insert((file.dev(), file.ino())));
        files.extend(fresh.map(|(path, _)| path));
    }
    Ok(files)
}

fn list_folder(folder: &Path) -> Result<Vec<(PathBuf, fs::Metadata)>, Error> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).map_err(unreadable(folder))? {
        let entry = entry.map_err(unreadable(folder))?;
        if is_policy_name(&entry.file_name()) {
            let path = entry.path();
            let file = fs::metadata(&path).map_err(unreadable(&path))?;
            files.extend(file.is_file().then_some((path, file)));
        }
    }
    files.sort_by(|a, b| a.0.cmp(&b.0));
    Ok(files)
}
