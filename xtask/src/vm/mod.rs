//! Runs commands on other kernels, in QEMU guests that see this machine's files and have no network.

mod initramfs;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::cache::{Cache, empty_dir, entry_named};
use crate::debian::Suite;
use crate::process::{Run, announce, command};
use crate::setup::{self, Need};
use crate::workspace;

#[derive(Debug, PartialEq, Eq)]
pub struct Kernel {
    pub series: &'static str,
    suite: &'static str,
}

pub static KERNELS: [Kernel; 2] =
    [Kernel { series: "6.1", suite: "bookworm" }, Kernel { series: "6.12", suite: "trixie" }];

/// A kernel's package, unpacked.
pub struct Unpacked {
    root: PathBuf,
    release: String,
}

impl Kernel {
    /// Fetches the generic flavour: the cloud one lacks 9p, and protocols that tests try.
    pub fn fetch(&self) -> Result<Unpacked> {
        let cache = Cache::open("kernels")?;
        let root = cache.dir.join(self.series);
        cache.once(&format!("linux-{}", self.series), self.suite, || {
            let suite = Suite::open(self.suite)?;
            suite.unpack(&[&suite.resolve("linux-image-amd64")?], &empty_dir(&root)?)?;
            if root.join("usr/lib/modules").exists() {
                fs::rename(root.join("usr/lib"), root.join("lib"))?;
            }
            command!("/sbin/depmod", "--basedir", root, self.release(&root)?).run()
        })?;
        Ok(Unpacked { release: self.release(&root)?, root })
    }

    fn release(&self, root: &Path) -> Result<String> {
        let modules = entry_named(&root.join("lib/modules"), &format!("{}.", self.series))?;
        Ok(modules.file_name().unwrap_or_default().to_string_lossy().into_owned())
    }
}

pub fn run_by_hand(series: &str, program: &str, args: &[&str]) -> Result<()> {
    let kernel = KERNELS.iter().find(|kernel| kernel.series == series);
    let kernel = kernel.with_context(|| format!("no guest kernel is named `{series}`"))?;
    setup::ensure(&[Need::Vm])?;
    let mut command = command!(program);
    command.args(args).current_dir(env::current_dir()?);
    run(kernel, &[command])
}

/// Runs `commands` as root, and fails if any of them does.
pub fn run(kernel: &Kernel, commands: &[Command]) -> Result<()> {
    let work = workspace::target_dir()?.join(format!("vm-{}", kernel.series));
    let guest = Guest { kernel: kernel.fetch()?, work };

    let (options, how) =
        if guest.kvm_works()? { (KVM, "with KVM") } else { (EMULATED, "under emulation") };
    announce(format_args!("booting Linux {} {how}", guest.kernel.release));
    guest.qemu(commands, options, "4h")?.run()?;
    guest.outcome()
}

const KVM: [&str; 4] = ["-accel", "kvm", "-cpu", "host"];
/// One thread: with several, QEMU can miss that the kernel has patched its own code, and it panics.
const EMULATED: [&str; 4] = ["-accel", "tcg,thread=single", "-cpu", "max,la57=off"];

struct Guest {
    kernel: Unpacked,
    work: PathBuf,
}

impl Guest {
    /// Under some hypervisors /dev/kvm opens, yet runs no guest. The answer is kept until a reboot.
    fn kvm_works(&self) -> Result<bool> {
        if fs::File::options().read(true).write(true).open("/dev/kvm").is_err() {
            return Ok(false);
        }
        let cache = Cache::open("kernels")?;
        let answer = cache.dir.join("kvm-works");
        cache.once("kvm-trial", &fs::read_to_string("/proc/sys/kernel/random/boot_id")?, || {
            let works = self.qemu(&[], KVM, "15s")?.succeeds() && self.outcome().is_ok();
            Ok(fs::write(&answer, works.to_string())?)
        })?;
        Ok(fs::read_to_string(answer)? == "true")
    }

    fn qemu(&self, commands: &[Command], processor: [&str; 4], limit: &str) -> Result<Command> {
        let initramfs = initramfs::write(&self.kernel, commands, &empty_dir(&self.work)?)?;
        let image = self.kernel.root.join(format!("boot/vmlinuz-{}", self.kernel.release));
        let processors = thread::available_parallelism()?.get().min(8).to_string();

        let mut qemu = command!("timeout", "--foreground", "--kill-after=5s", limit);
        qemu.arg("qemu-system-x86_64").args(processor).args(["-m", "4G", "-smp", &processors]);
        qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"]);
        qemu.arg("-kernel").arg(image).arg("-initrd").arg(initramfs);
        qemu.args(["-append", "console=ttyS0 panic=-1 cgroup_no_v1=all no_timer_check"]);
        let share = "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap";
        qemu.args(["-virtfs", share]);
        // The guest's ttyS0 to ttyS2: the kernel's log, the commands' output, and their status.
        qemu.args(["-serial", "file:console.log", "-serial", "stdio", "-serial", "file:status"]);
        qemu.current_dir(&self.work).stdin(Stdio::null());
        Ok(qemu)
    }

    fn outcome(&self) -> Result<()> {
        let (release, log) = (&self.kernel.release, self.work.join("console.log"));
        let Ok(failures) = fs::read_to_string(self.work.join("status"))?.trim().parse::<u32>()
        else {
            bail!("Linux {release} stopped early: see {}", log.display());
        };
        ensure!(
            failures == 0,
            "a command failed on Linux {release}, whose log is {}",
            log.display()
        );
        Ok(())
    }
}
