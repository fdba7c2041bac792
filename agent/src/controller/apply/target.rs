//! What a sandbox's programs are attached to, and so where the kernel holds its configuration.

use std::io;

use culvert_ebpf::Config;

use super::Context;
use crate::host::cgroup::Cgroup;
use crate::model::CgroupId;
use crate::source::substrate::Link;

pub(crate) enum Target {
    Cgroup(Cgroup),
    /// A Substrate actor has no cgroup, and so only a fence.
    Link(Box<Link>),
}

impl Target {
    pub(crate) fn cgroup(&self) -> Option<&Cgroup> {
        match self {
            Self::Cgroup(cgroup) => Some(cgroup),
            Self::Link(_) => None,
        }
    }

    pub(super) fn config(&self, cx: &Context, id: CgroupId) -> io::Result<Option<Config>> {
        let Self::Link(link) = self else { return cx.node.maps.config(id) };
        let mut all = cx.datapath.guards.all();
        Ok(all
            .find(|(key, config)| *key == link.key && config.sandbox == id.0)
            .map(|(_, config)| *config))
    }

    /// A link that has no fence yet gets its configuration with that.
    pub(super) fn configure(&self, cx: &mut Context, config: &Config) -> io::Result<()> {
        match self {
            Self::Cgroup(_) => cx.node.maps.configure(config),
            Self::Link(_) => cx.datapath.guards.configure(config),
        }
    }
}
