//! Reaches the node's files from inside the agent's container.

use std::path::{Path, PathBuf};

use crate::host::netns::Netns;

/// Where the node's root folder can be seen.
#[derive(Clone, Debug)]
pub(crate) struct Host(pub PathBuf);

impl Host {
    pub(crate) fn locate(&self, path: &Path) -> PathBuf {
        // The node's /var/run is an absolute link, which would lead back into our own root.
        match path.strip_prefix("/var/run") {
            Ok(rest) => self.0.join("run").join(rest),
            Err(_) => self.0.join(path.strip_prefix("/").unwrap_or(path)),
        }
    }

    /// Locates a namespace file that the runtime named. Returns `None` if its mount is not visible
    /// here, and only the empty file beneath it is.
    pub(crate) fn namespace(&self, path: &str) -> Option<PathBuf> {
        let path = self.locate(Path::new(path));
        Netns::is_one(&path).then_some(path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_stay_under_the_nodes_root() {
        let host = Host("/host".into());
        assert_eq!(host.locate("/var/run/netns/a".as_ref()), Path::new("/host/run/netns/a"));
        assert_eq!(host.locate("/var/snap/b".as_ref()), Path::new("/host/var/snap/b"));
    }

    #[test]
    fn only_a_real_namespace_file_is_passed_on() {
        let host = Host("/".into());
        assert_eq!(host.namespace("/proc/self/ns/net"), Some("/proc/self/ns/net".into()));
        assert_eq!(host.namespace("/proc/self/status"), None);
        assert_eq!(host.namespace(""), None);
    }
}
