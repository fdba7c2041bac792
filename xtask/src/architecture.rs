//! The architectures that releases are built for.

use anyhow::{Context, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Architecture {
    /// As images and Debian name it.
    pub name: &'static str,
    /// As Rust and the kernel name it.
    pub machine: &'static str,
}

impl Architecture {
    pub const AMD64: Self = Self { name: "amd64", machine: "x86_64" };
    pub const ARM64: Self = Self { name: "arm64", machine: "aarch64" };
    pub const ALL: [Self; 2] = [Self::AMD64, Self::ARM64];
    /// This machine's.
    pub const HOST: Self = if cfg!(target_arch = "aarch64") { Self::ARM64 } else { Self::AMD64 };

    pub fn named(name: &str) -> Result<Self> {
        let found = Self::ALL.into_iter().find(|one| one.name == name);
        found.with_context(|| format!("no architecture is named `{name}`: use amd64 or arm64"))
    }

    /// The name of this architecture's counterpart of a folder in the cache.
    pub fn folder(self, name: &str) -> String {
        if self == Self::HOST { name.to_owned() } else { format!("{name}-{}", self.name) }
    }
}
