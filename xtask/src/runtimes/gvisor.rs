//! gVisor, from Debian's packages.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::cache::{Cache, empty_dir};
use crate::debian::Suite;

/// runsc refuses to start its network stack in the root network namespace, which it recognises by
/// this file. Newer kernels show the file in every namespace, so there runsc never starts.
const SHOWN_EVERYWHERE: &[u8; 31] = b"/proc/sys/net/core/rmem_default";
/// A file that only the root network namespace has. The `./` pads its path to the same length.
const SHOWN_IN_THE_ROOT: &[u8; 31] = b"/proc/sys/net/core/./dev_weight";

/// Leaves `runsc` in `bin`. The path is changed in Debian's binary, since a build from source with
/// the same change takes minutes.
pub(super) fn fetch_runsc(cache: &Cache, bin: &Path) -> Result<()> {
    cache.once("runsc", "trixie", || {
        let root = empty_dir(cache.dir.join("unpacked"))?;
        Suite::open("trixie")?.unpack(&["runsc"], &root)?;
        let runsc = root.join("usr/bin/runsc");
        let mut program = fs::read(&runsc)?;
        correct_namespace_check(&mut program)?;
        fs::write(&runsc, program)?;
        fs::rename(runsc, bin.join("runsc"))?;
        Ok(fs::remove_dir_all(root)?)
    })
}

fn correct_namespace_check(program: &mut [u8]) -> Result<()> {
    let windows = program.windows(SHOWN_EVERYWHERE.len()).enumerate();
    let offsets: Vec<_> =
        windows.filter_map(|(at, window)| (window == SHOWN_EVERYWHERE).then_some(at)).collect();
    ensure!(
        offsets.len() == 2,
        "runsc names rmem_default {} times, where one check and its error message were expected",
        offsets.len()
    );
    for at in offsets {
        program[at..][..SHOWN_IN_THE_ROOT.len()].copy_from_slice(SHOWN_IN_THE_ROOT);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_and_its_message_name_the_new_file() {
        let program = |path: &[u8]| [b"a", path, b"cannot access ", path, b": %v"].concat();
        let mut runsc = program(SHOWN_EVERYWHERE);
        correct_namespace_check(&mut runsc).unwrap();
        assert_eq!(runsc, program(SHOWN_IN_THE_ROOT));
    }

    #[test]
    fn a_runsc_with_another_check_is_refused() {
        let error = correct_namespace_check(&mut SHOWN_EVERYWHERE.to_vec()).unwrap_err();
        assert!(error.to_string().contains("1 times"));
    }
}
