//! The file that keeps each address's name across restarts of the agent.
//!
//! One line for each address: `S` for synthetic or `R` for real, the address, and the name. A later
//! line replaces an earlier one. Nothing is synced, since a reboot ends the sandbox too.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::PathBuf;

use crate::host::folder;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Line<'a> {
    pub synthetic: bool,
    pub address: IpAddr,
    pub name: &'a str,
}

impl<'a> Line<'a> {
    /// Returns `None` for a line that is incomplete, or that this module did not write.
    pub(crate) fn parse(line: &'a str) -> Option<Self> {
        let (kind, rest) = line.strip_suffix('\n')?.split_once(' ')?;
        let (address, name) = rest.split_once(' ')?;
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        let whole = matches!(kind, "S" | "R") && !name.is_empty() && name.bytes().all(plain);
        whole.then_some(Self { synthetic: kind == "S", address: address.parse().ok()?, name })
    }

    fn text(&self) -> String {
        format!("{} {} {}\n", if self.synthetic { 'S' } else { 'R' }, self.address, self.name)
    }
}

#[derive(Debug)]
pub(crate) struct Journal {
    path: PathBuf,
    pub lines: usize,
    /// The last line may be cut short, so the next must not be joined to it.
    torn: bool,
}

impl Journal {
    pub(crate) fn open(path: PathBuf, mut each: impl FnMut(Line<'_>)) -> Self {
        let bytes = fs::read(&path).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.split_inclusive('\n').filter_map(Line::parse).map(&mut each).count();
        Self { path, lines, torn: bytes.last().is_some_and(|last| *last != b'\n') }
    }

    pub(crate) fn append(&mut self, line: &Line<'_>) -> io::Result<()> {
        // The `!` invalidates a torn line, whose cut-off name would otherwise be read as a real
        // one.
        let text = if self.torn { format!("!\n{}", line.text()) } else { line.text() };
        let mut file = OpenOptions::new().append(true).create(true).open(&self.path)?;
        self.torn = true;
        file.write_all(text.as_bytes())?;
        (self.torn, self.lines) = (false, self.lines + 1);
        Ok(())
    }

    pub(crate) fn rewrite<'a>(&mut self, lines: impl Iterator<Item = Line<'a>>) -> io::Result<()> {
        let text: String = lines.map(|line| line.text()).collect();
        folder::replace(&self.path, text.as_bytes())?;
        (self.torn, self.lines) = (false, text.lines().count());
        Ok(())
    }
}
