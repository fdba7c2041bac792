//! Loading the programs, and keeping them attached to a cgroup.

use std::os::fd::{AsFd, OwnedFd};
use std::{fs, io};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::MapInfo;
use aya_obj::generated::bpf_attach_type::{self, *};

use super::pins::{self, Pins};
use super::programs;
use super::sys::{Link, maps_of};
use crate::host::cgroup::Cgroup;

/// The hooks in the order of attachment. The first stops nothing, and only makes the kernel allocate
/// the cgroup's storage. The second alone already closes the sandbox. The hooks that restore
/// addresses come before those that rewrite them.
const HOOKS: [(&str, bpf_attach_type); 15] = [
    ("handshake", BPF_CGROUP_SOCK_OPS),
    ("backstop", BPF_CGROUP_INET_EGRESS),
    ("create", BPF_CGROUP_INET_SOCK_CREATE),
    ("recvmsg4", BPF_CGROUP_UDP4_RECVMSG),
    ("recvmsg6", BPF_CGROUP_UDP6_RECVMSG),
    ("getpeername4", BPF_CGROUP_INET4_GETPEERNAME),
    ("getpeername6", BPF_CGROUP_INET6_GETPEERNAME),
    ("getsockname4", BPF_CGROUP_INET4_GETSOCKNAME),
    ("getsockname6", BPF_CGROUP_INET6_GETSOCKNAME),
    ("sendmsg4", BPF_CGROUP_UDP4_SENDMSG),
    ("sendmsg6", BPF_CGROUP_UDP6_SENDMSG),
    ("connect6", BPF_CGROUP_INET6_CONNECT),
    // It answers the gate, so it comes last.
    ("connect4", BPF_CGROUP_INET4_CONNECT),
    (AUDIT_ONLY, BPF_CGROUP_INET_INGRESS),
    (GUARDED_ONLY, BPF_CGROUP_INET_INGRESS),
];

const AUDIT_ONLY: &str = "watch_dns";
const GUARDED_ONLY: &str = "inbound_cgroup";

struct Hook {
    name: &'static str,
    attach_type: bpf_attach_type,
    program: OwnedFd,
    id: u32,
}

pub(crate) struct Hooks {
    hooks: Vec<Hook>,
    pins: Pins,
    /// The id of the map that holds each cgroup's configuration.
    storage: u32,
}

impl Hooks {
    pub(super) fn load(ebpf: &mut Ebpf, pins: Pins) -> Result<Self> {
        let load = |(name, attach_type)| {
            programs::load(ebpf, name).map(|(program, id)| Hook { name, attach_type, program, id })
        };
        let hooks = HOOKS.into_iter().map(load).collect::<Result<_>>()?;
        let storage = MapInfo::from_pin(pins.map("CONFIGS"))?.id();
        Ok(Self { hooks, pins, storage })
    }

    /// Gives the cgroup its storage, so that its configuration is there before anything enforces it.
    pub(crate) fn prepare(&self, cgroup: &Cgroup) -> Result<()> {
        fs::create_dir_all(self.pins.links(cgroup.id()))?;
        self.ensure(&self.hooks[0], cgroup, &cgroup.open()?).map(drop)
    }

    /// Makes the cgroup run exactly this agent's programs, whatever state it was left in, and
    /// returns how many links were missing or wrong.
    pub(crate) fn attach(&self, cgroup: &Cgroup, audit: bool, guarded: bool) -> Result<u64> {
        let (folder, target) = (self.pins.links(cgroup.id()), cgroup.open()?);
        fs::create_dir_all(&folder)?;
        let mut changed = 0;
        for hook in &self.hooks {
            if (audit || hook.name != AUDIT_ONLY) && (guarded || hook.name != GUARDED_ONLY) {
                changed += u64::from(self.ensure(hook, cgroup, &target)?);
            } else {
                pins::detach(&folder.join(hook.name))?;
            }
        }
        // This removes hooks that only an earlier release had, and replacements left by a crash.
        for entry in fs::read_dir(&folder)? {
            let pin = entry?.path();
            let is_known = self.hooks.iter().any(|hook| pin.ends_with(hook.name));
            if !is_known && pins::info(&pin).is_some_and(|link| link.is_for_cgroup) {
                pins::detach(&pin)?;
            }
        }
        Ok(changed)
    }

    fn ensure(&self, hook: &Hook, cgroup: &Cgroup, target: &OwnedFd) -> Result<bool> {
        let pin = self.pins.links(cgroup.id()).join(hook.name);
        let work = || {
            let old = Link::open(&pin)?;
            if let Some(link) = &old
                && let info = link.info()?
                && info.cgroup == cgroup.id().0
            {
                if info.program == hook.id {
                    return Ok(false);
                }
                // The kernel gives a link its storage when it is made, and not when it is updated.
                // So a program with a new storage map needs a new link.
                let has_storage =
                    |program| Ok::<_, io::Error>(maps_of(program)?.contains(&self.storage));
                if has_storage(info.program)? || !has_storage(hook.id)? {
                    return link.update(hook.program.as_fd()).map(|()| true);
                }
            }
            let new = Link::to_cgroup(hook.program.as_fd(), target.as_fd(), hook.attach_type)?;
            let Some(old) = old else { return new.pin(&pin).map(|()| true) };
            // For a moment both run, and nothing passes that either one refuses.
            let staged = pin.with_file_name(format!("{}-next", hook.name));
            pins::detach(&staged)?;
            new.pin(&staged)?;
            fs::rename(&staged, &pin)?;
            old.detach().map(|()| true)
        };
        work().with_context(|| format!("cannot attach `{}`", hook.name))
    }
}
