//! Linux capabilities, by name and by bit.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use capctl::Cap;

/// The kernel's capabilities without `CAP_`, each at the index of its bit.
static NAMES: LazyLock<Vec<String>> =
    LazyLock::new(|| Cap::iter().map(|cap| cap.to_string().replace("CAP_", "")).collect());

/// The capabilities with which a sandbox can change its packets after the hooks have seen them.
pub(crate) const REWRITING: [&str; 2] = ["NET_ADMIN", "SYS_ADMIN"];

/// The mask of every capability, up to the kernel's newest.
pub(crate) const ALL: u64 = (1 << (Cap::CHECKPOINT_RESTORE as u32 + 1)) - 1;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown capability {name:?}; did you mean {nearest}?")]
pub struct Unknown {
    pub name: String,
    pub nearest: &'static str,
}

/// Reads names as people write them: with or without `CAP_`, in any case, with blanks, duplicates
/// and `ALL`. The result is upper case, without `CAP_`.
pub fn parse(list: impl IntoIterator<Item = impl AsRef<str>>) -> Result<BTreeSet<String>, Unknown> {
    let mask = list.into_iter().try_fold(0, |mask, name| Ok(mask | bits(name.as_ref())?))?;
    Ok(names(mask).into_iter().collect())
}

/// The names of the bits set in `mask`, in the kernel's order.
pub fn names(mask: u64) -> Vec<String> {
    let held = NAMES.iter().enumerate().filter(|(bit, _)| mask >> bit & 1 == 1);
    held.map(|(_, name)| name.to_string()).collect()
}

/// The mask of a list spelt as for [`parse`]. Unknown names grant nothing, as in a runtime.
pub fn mask(list: impl IntoIterator<Item = impl AsRef<str>>) -> u64 {
    list.into_iter().fold(0, |mask, name| mask | bits(name.as_ref()).unwrap_or(0))
}

fn bits(written: &str) -> Result<u64, Unknown> {
    let written: String = written.trim().chars().take(64).collect();
    if written.is_empty() {
        return Ok(0);
    }
    let upper = written.to_ascii_uppercase();
    let name = upper.strip_prefix("CAP_").unwrap_or(&upper);
    if name == "ALL" {
        return Ok(ALL);
    }
    NAMES.iter().position(|known| *known == name).map(|bit| 1 << bit).ok_or_else(|| {
        let distance = |known: &&str| strsim::osa_distance(known, name);
        let known = NAMES.iter().map(String::as_str).chain(["ALL"]);
        let nearest = known.min_by_key(distance).unwrap_or("ALL");
        Unknown { name: written, nearest }
    })
}
