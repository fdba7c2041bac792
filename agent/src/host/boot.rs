//! Tells this boot of this machine from every other.

use std::sync::LazyLock;

use culvert_ebpf::InterfaceKey;

use crate::model::CgroupId;

/// If the kernel's id cannot be read, a random one makes grants end with this process.
static BOOT_ID: LazyLock<String> = LazyLock::new(|| {
    let read = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    read.map_or_else(|_| format!("{:032x}", rand::random::<u128>()), |id| id.trim().to_owned())
});

/// A name that no other cgroup ever has. Its id alone is used again after a reboot.
pub(crate) fn instance(cgroup: CgroupId) -> String {
    format!("cgroup:{cgroup}:{}", *BOOT_ID)
}

/// The same for one activation of an actor, each of which has a new interface.
pub(crate) fn activation(actor: CgroupId, link: InterfaceKey) -> String {
    format!("actor:{:x}:{}:{}:{}", actor.0, link.netns, link.index, *BOOT_ID)
}
