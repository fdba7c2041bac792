//! The guest's first files: busybox, the modules that reach the host's root, and the job to run.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::{Init, Unpacked};
use crate::architecture::Architecture;
use crate::cache::empty_dir;
use crate::process::{Run, command, quote, words};
use crate::{debian, workspace};

pub fn write(kernel: &Unpacked, init: Init, commands: &[Command], work: &Path) -> Result<PathBuf> {
    let modules = ["virtio_pci", "9pnet_virtio", "9p", "overlay"];
    let root = begin(kernel, include_str!("init.sh"), &modules, work)?;
    let checkout = [workspace::root(), workspace::target_dir()?];
    let paths = [&kernel.root.join("lib/modules"), &checkout[0], &checkout[1]];
    fs::write(root.join("paths"), paths.map(|path| format!("{}\n", path.display())).concat())?;
    fs::write(root.join("job"), commands.iter().map(shell_line).collect::<String>())?;
    fs::write(root.join("guest"), include_str!("guest.sh"))?;
    let first = match init {
        Init::Shell => include_str!("guest.sh"),
        Init::Systemd => include_str!("systemd.sh"),
    };
    fs::write(root.join("first"), first)?;
    pack(&root)
}

/// Makes a folder in `work` with busybox, `modules` and the script `init`, and returns it.
pub fn begin(kernel: &Unpacked, init: &str, modules: &[&str], work: &Path) -> Result<PathBuf> {
    let root = empty_dir(work.join("initramfs"))?;
    fs::copy(debian::busybox(kernel.architecture)?, root.join("busybox"))?;
    copy_modules(kernel, modules, &empty_dir(root.join("modules"))?)?;
    fs::write(root.join("init"), init)?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;
    Ok(root)
}

/// Writes the files in `root` to an archive beside it, and returns that.
pub fn pack(root: &Path) -> Result<PathBuf> {
    let (archive, busybox) = (root.with_extension("cpio"), debian::busybox(Architecture::HOST)?);
    let mut cpio = command!("sh", "-c", r#"find . | "$0" cpio -o -H newc"#, busybox);
    cpio.current_dir(root).stdout(File::create(&archive)?).read()?;
    Ok(archive)
}

/// Numbers the modules, so that they sort in the order in which they must be loaded.
fn copy_modules(kernel: &Unpacked, modules: &[&str], to: &Path) -> Result<()> {
    let mut modprobe = command!("/sbin/modprobe", "--show-depends", "--dirname", kernel.root);
    modprobe.args(["--set-version", &kernel.release, "--all"]);
    let plan = modprobe.args(modules).read()?;
    let mut copied = Vec::new();
    for module in plan.lines().filter_map(|line| line.trim().strip_prefix("insmod ")) {
        if !copied.contains(&module) {
            let name = module.rsplit('/').next().unwrap_or_default();
            fs::copy(module, to.join(format!("{:02}-{name}", copied.len())))?;
            copied.push(module);
        }
    }
    Ok(())
}

/// A call of the guest's `run`, which hands its arguments to `env`.
fn shell_line(command: &Command) -> String {
    let dir = command.get_current_dir().unwrap_or(Path::new("/"));
    let words: Vec<_> = words(command).iter().map(|word| quote(word)).collect();
    format!("run --chdir {} {}\n", quote(dir.as_os_str()), words.join(" "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_reaches_the_guest_word_for_word() {
        let mut echo = command!("sh", "-c", r#"echo "$PWD|$NOTE|$0""#, "it's $HOME");
        let line = shell_line(echo.env("NOTE", "a  b").current_dir("/usr"));
        let output = command!("sh", "-c", format!(r#"run() {{ env "$@"; }}; {line}"#)).read();
        assert_eq!(output.unwrap(), "/usr|a  b|it's $HOME\n");
    }
}
