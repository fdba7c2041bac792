//! What the files held when last read, and which policies are in force.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use super::REMOVAL_DELAY;
use crate::policy::{self, Error, Policy, Reader};

/// Parses a file only when its content has changed.
#[derive(Default)]
pub(crate) struct Files {
    hasher: RandomState,
    good: Snapshot,
    /// The digest of the name and content that last failed to parse.
    bad: Option<(u64, Error)>,
}

type Snapshot = HashMap<PathBuf, Parsed>;

#[derive(Clone)]
pub(crate) struct Parsed {
    digest: u64,
    policies: Vec<Arc<Policy>>,
}

impl Files {
    pub(crate) fn read(&mut self, paths: &[PathBuf]) -> Result<Snapshot, Error> {
        let (mut snapshot, mut ids) = (Snapshot::default(), HashSet::new());
        for file in policy::list_files(paths)? {
            let parsed = self.parse(&file, paths.contains(&file))?;
            if let Some(again) = parsed.policies.iter().find(|each| !ids.insert(each.id.clone())) {
                // Reading the files together gives the better message, with both places.
                let plain =
                    Error::in_file(file.display(), format!("{} is defined twice", again.id));
                return Err(policy::load(paths).err().unwrap_or(plain));
            }
            snapshot.insert(file, parsed);
        }
        Ok(snapshot)
    }

    fn parse(&mut self, file: &PathBuf, named: bool) -> Result<Parsed, Error> {
        let bytes = policy::read_file(file)?;
        let before = self.good.get(file);
        let expected = named || before.is_some_and(|before| !before.policies.is_empty());
        let digest = self.hasher.hash_one((file, &bytes));
        if let Some(same) = before.filter(|before| before.digest == digest) {
            return Ok(same.clone());
        }
        if let Some((_, error)) = self.bad.as_ref().filter(|(bad, _)| *bad == digest) {
            return Err(error.clone());
        }
        let parsed = Reader::default().parse(&file.to_string_lossy(), &bytes, expected);
        let policies = parsed.inspect_err(|error| self.bad = Some((digest, error.clone())))?;
        Ok(Parsed { digest, policies: policies.into_iter().map(Arc::new).collect() })
    }

    /// Takes a snapshot as the last good one, and returns its policies.
    pub(crate) fn commit(&mut self, snapshot: Snapshot) -> Vec<Arc<Policy>> {
        (self.good, self.bad) = (snapshot, None);
        self.good.values().flat_map(|file| &file.policies).cloned().collect()
    }
}

#[derive(Default)]
pub(crate) struct InForce(BTreeMap<Arc<str>, Entry>);

struct Entry {
    policy: Arc<Policy>,
    /// When the policy is removed, if the files no longer hold it.
    removal: Option<Instant>,
}

impl InForce {
    /// Applies additions and changes at once, and removals that are due. True if anything changed.
    pub(crate) fn replace(&mut self, policies: Vec<Arc<Policy>>, now: Instant) -> bool {
        let mut before = std::mem::take(&mut self.0);
        let mut changed = false;
        for policy in policies {
            changed |= before.remove(&policy.id).is_none_or(|old| old.policy != policy);
            self.0.insert(policy.id.clone(), Entry { policy, removal: None });
        }
        for (id, mut missing) in before {
            if *missing.removal.get_or_insert(now + REMOVAL_DELAY) > now {
                self.0.insert(id, missing);
            } else {
                changed = true;
            }
        }
        changed
    }

    /// While the files are broken, nothing is known to be absent from them.
    pub(crate) fn cancel_removals(&mut self) {
        self.0.values_mut().for_each(|entry| entry.removal = None);
    }

    pub(crate) fn next_removal(&self) -> Option<Instant> {
        self.0.values().filter_map(|entry| entry.removal).min()
    }

    pub(crate) fn policies(&self) -> impl Iterator<Item = &Arc<Policy>> {
        self.0.values().map(|entry| &entry.policy)
    }
}
