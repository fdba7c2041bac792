//! The guest's first files: busybox, the modules that reach the host's root, and the job to run.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use super::Unpacked;
use crate::cache::empty_dir;
use crate::process::{Run, command, quote, words};
use crate::{debian, workspace};

pub fn write(kernel: &Unpacked, commands: &[Command], work: &Path) -> Result<PathBuf> {
    let root = empty_dir(work.join("initramfs"))?;
    let busybox = debian::busybox()?;
    fs::copy(&busybox, root.join("busybox"))?;
    copy_modules(kernel, &empty_dir(root.join("modules"))?)?;

    let checkout = [workspace::root(), workspace::target_dir()?];
    let paths = [&kernel.root.join("lib/modules"), &checkout[0], &checkout[1]];
    fs::write(root.join("paths"), paths.map(|path| format!("{}\n", path.display())).concat())?;
    fs::write(root.join("job"), commands.iter().map(shell_line).collect::<String>())?;
    fs::write(root.join("guest"), include_str!("guest.sh"))?;
    fs::write(root.join("init"), include_str!("init.sh"))?;
    fs::set_permissions(root.join("init"), fs::Permissions::from_mode(0o755))?;

    let archive = work.join("initramfs.cpio");
    let mut cpio = command!("sh", "-c", r#"find . | "$0" cpio -o -H newc"#, busybox);
    cpio.current_dir(&root).stdout(File::create(&archive)?).read()?;
    Ok(archive)
}

/// Numbers the modules, so that they sort in the order in which they must be loaded.
fn copy_modules(kernel: &Unpacked, to: &Path) -> Result<()> {
    let mut modprobe = command!("/sbin/modprobe", "--show-depends", "--dirname", kernel.root);
    modprobe.args(["--set-version", &kernel.release, "--all"]);
    let plan = modprobe.args(["virtio_pci", "9pnet_virtio", "9p", "overlay"]).read()?;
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
