//! The user that the command runs as.

use std::env;
use std::process::Command;

use anyhow::{Context, Result};
use nix::unistd::{Gid, Uid, getgid, getgroups, getuid};

pub(crate) struct User {
    pub uid: Uid,
    pub gid: Gid,
    pub groups: Vec<Gid>,
    /// The variables that sudo has set for root, with this user's values.
    pub environment: Vec<(&'static str, String)>,
}

impl User {
    /// The user who ran sudo, or else the caller.
    pub(crate) fn invoking() -> Result<Self> {
        let Some(uid) = id_in("SUDO_UID")? else {
            return Ok(Self { groups: getgroups()?, ..Self::bare(getuid(), getgid()) });
        };
        let entry = look_up("getent", &["passwd", &uid.to_string()]).unwrap_or_default();
        let fields: Vec<_> = entry.trim_end().split(':').collect();
        let gid = id_in("SUDO_GID")?.or_else(|| fields.get(3)?.parse().ok());
        let gid = gid.with_context(|| format!("user {uid} has no account: set SUDO_GID too"))?;
        let mut user = Self::bare(uid.into(), gid.into());
        if let [name, _, _, _, _, home, shell] = fields[..] {
            let groups = look_up("id", &["-G", "--", name]).unwrap_or_default();
            user.groups =
                groups.split_whitespace().flat_map(str::parse).map(Gid::from_raw).collect();
            let variables = [("HOME", home), ("SHELL", shell), ("USER", name), ("LOGNAME", name)];
            user.environment = variables.map(|(key, value)| (key, value.to_owned())).into();
        }
        Ok(user)
    }

    pub(crate) fn nobody() -> Self {
        Self::bare(Uid::from_raw(65534), Gid::from_raw(65534))
    }

    fn bare(uid: Uid, gid: Gid) -> Self {
        Self { uid, gid, groups: Vec::new(), environment: Vec::new() }
    }
}

/// The kernel reads the highest id as "leave it unchanged", which here would mean root.
fn id_in(variable: &str) -> Result<Option<u32>> {
    let Some(text) = env::var_os(variable) else { return Ok(None) };
    let id = text.to_str().and_then(|text| text.parse().ok()).filter(|id| *id != u32::MAX);
    id.map(Some).with_context(|| format!("{variable} is not an id"))
}

/// Looks a user up with the machine's own programs, since a static binary cannot load NSS modules.
fn look_up(program: &str, arguments: &[&str]) -> Option<String> {
    String::from_utf8(Command::new(program).args(arguments).output().ok()?.stdout).ok()
}
