//! The user that the command runs as.

use std::env;
use std::ffi::{CString, OsString};

use anyhow::{Context, Result};
use nix::unistd::{self, Gid, Uid, getgid, getgrouplist, getgroups, getuid};

pub struct User {
    pub uid: Uid,
    pub gid: Gid,
    pub groups: Vec<Gid>,
    /// What sudo has set to root's.
    pub environment: Vec<(&'static str, OsString)>,
}

impl User {
    /// Whoever ran sudo, or else the caller.
    pub fn invoking() -> Result<Self> {
        let number = |name: &str| {
            let parse =
                |text: OsString| text.to_str()?.parse::<u32>().ok().filter(|id| *id != u32::MAX);
            let parsed = env::var_os(name)
                .map(|text| parse(text).with_context(|| format!("{name} is not an id")));
            parsed.transpose()
        };
        let Some(uid) = number("SUDO_UID")?.map(Uid::from_raw) else {
            return Ok(Self {
                uid: getuid(),
                gid: getgid(),
                groups: getgroups()?,
                environment: Vec::new(),
            });
        };
        let account = unistd::User::from_uid(uid).ok().flatten();
        let gid =
            number("SUDO_GID")?.map(Gid::from_raw).or(account.as_ref().map(|known| known.gid));
        let gid = gid.with_context(|| format!("user {uid} has no account: set SUDO_GID too"))?;
        let Some(account) = account else { return Ok(Self::bare(uid, gid)) };
        let groups = getgrouplist(&CString::new(account.name.as_str())?, gid)?;
        let name = OsString::from(account.name);
        let environment = vec![
            ("HOME", account.dir.into()),
            ("SHELL", account.shell.into()),
            ("USER", name.clone()),
            ("LOGNAME", name),
        ];
        Ok(Self { uid, gid, groups, environment })
    }

    pub fn nobody() -> Self {
        Self::bare(Uid::from_raw(65534), Gid::from_raw(65534))
    }

    fn bare(uid: Uid, gid: Gid) -> Self {
        Self { uid, gid, groups: Vec::new(), environment: Vec::new() }
    }
}
