//! Runs commands on other kernels, in QEMU guests that see this machine's files and have no network.

pub mod arm64;
mod initramfs;

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;
use std::{env, fs, thread};

use anyhow::{Context, Result, bail, ensure};

use crate::architecture::Architecture;
use crate::cache::{Cache, empty_dir, entry_named};
use crate::debian::Suite;
use crate::process::{Run, announce, command, words};
use crate::setup::{self, Need, unpacked};
use crate::workspace;

pub struct Kernel {
    series: &'static str,
    suite: &'static str,
    architecture: Architecture,
}

pub static KERNELS: [Kernel; 2] = [
    Kernel { series: "6.1", suite: "bookworm", architecture: Architecture::AMD64 },
    Kernel { series: "6.12", suite: "trixie", architecture: Architecture::AMD64 },
];

/// A kernel's package, unpacked.
pub struct Unpacked {
    root: PathBuf,
    release: String,
    architecture: Architecture,
}

impl Unpacked {
    fn image(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.release))
    }
}

/// A guest's PID 1.
#[derive(Clone, Copy)]
pub enum Init {
    Shell,
    Systemd,
}

impl Kernel {
    pub fn named(series: &str) -> Result<&'static Self> {
        let kernel = KERNELS.iter().find(|kernel| kernel.series == series);
        kernel.with_context(|| format!("no guest kernel is named `{series}`"))
    }

    /// Fetches the generic flavour: the cloud one lacks 9p, and protocols that tests try.
    pub fn fetch(&self) -> Result<Unpacked> {
        let architecture = self.architecture;
        let cache = Cache::open(&architecture.folder("kernels"))?;
        let root = cache.dir.join(self.series);
        cache.once(&format!("linux-{}", self.series), self.suite, || {
            let suite = Suite::open_for(self.suite, architecture)?;
            let package = suite.resolve(&format!("linux-image-{}", architecture.name))?;
            suite.unpack(&[&package], &empty_dir(&root)?)?;
            if root.join("usr/lib/modules").exists() {
                fs::rename(root.join("usr/lib"), root.join("lib"))?;
            }
            command!("/sbin/depmod", "--basedir", root, self.release(&root)?).run()
        })?;
        Ok(Unpacked { release: self.release(&root)?, root, architecture })
    }

    fn release(&self, root: &Path) -> Result<String> {
        let modules = entry_named(&root.join("lib/modules"), &format!("{}.", self.series))?;
        Ok(modules.file_name().unwrap_or_default().to_string_lossy().into_owned())
    }
}

pub fn run_by_hand(series: &str, program: &str, args: &[&str]) -> Result<()> {
    let kernel = Kernel::named(series)?;
    setup::ensure(&[Need::Vm])?;
    let mut command = command!(program);
    command.args(args).current_dir(env::current_dir()?);
    let guest = Guest::new(kernel, Init::Shell)?;
    guest.boot(&[command])?.run()?;
    guest.outcome()
}

/// Runs `commands` as root, and fails if any of them does. Each line that they print is marked with
/// the kernel and the time since its boot, since other guests may be printing too.
pub fn run(kernel: &Kernel, init: Init, commands: &[Command]) -> Result<()> {
    let guest = Guest::new(kernel, init)?;
    let mut qemu = guest.boot(commands)?.stdout(Stdio::piped()).spawn()?;
    let (output, began) = (qemu.stdout.take().context("QEMU has no output")?, Instant::now());
    for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
        let (line, seconds) = (String::from_utf8_lossy(&line), began.elapsed().as_secs());
        println!("[{:<4} {:2}:{:02}] {line}", kernel.series, seconds / 60, seconds % 60);
    }
    let status = qemu.wait()?;
    ensure!(status.success(), "QEMU failed with Linux {} ({status})", kernel.series);
    guest.outcome()
}

/// The arguments of `env`, one on each line, that start QEMU with a guest that runs a shell on its first virtio serial
/// port. The caller adds that port and a network device.
pub fn microvm() -> Result<OsString> {
    let kernel = Kernel::named("6.12")?.fetch()?;
    let guest = Guest { kernel, init: Init::Shell, work: workspace::target_dir()?.join("microvm") };
    let shell = "modprobe --all virtio_net virtio_console && \
        until [ -e /dev/vport*p1 ]; do sleep 0.1; done && \
        sysctl -q net.ipv6.conf.eth0.accept_dad=0 && port=$(echo /dev/vport*p1) && sh <>$port >&0";
    let qemu = guest.qemu(&[command!("sh", "-c", shell)], guest.processor()?)?;
    Ok(words(&qemu).join("\n".as_ref()))
}

/// These options turn off the kernel's hardening, which is slow under emulation: QEMU translates code
/// again whenever it is loaded at a new address. None of them changes what eBPF programs may do,
/// because root loads those.
const BOOT_OPTIONS: &str = "console=ttyS0 panic=-1 cgroup_no_v1=all no_timer_check loglevel=5 \
    norandmaps nokaslr randomize_kstack_offset=off mitigations=off init_on_alloc=0 audit=0 \
    nowatchdog tsc=reliable cryptomgr.notests transparent_hugepage=madvise rcupdate.rcu_expedited=1";

#[derive(Clone, Copy)]
enum Processor {
    Kvm,
    Emulated,
}

impl Processor {
    fn options(self) -> Result<String> {
        Ok(match self {
            Self::Kvm => {
                format!(
                    "-accel kvm -cpu host -smp {}",
                    thread::available_parallelism()?.get().min(8)
                )
            }
            // The guest has one processor. With several, QEMU can miss that the kernel has patched
            // its own code, and the kernel panics. The model is a basic one, since wide vectors and
            // SMAP are slow to emulate. Node.js needs SSE4.
            Self::Emulated => {
                "-accel tcg -cpu qemu64,+ssse3,+sse4.1,+sse4.2,+popcnt,+rdrand -smp 1".into()
            }
        })
    }
}

struct Guest {
    kernel: Unpacked,
    init: Init,
    work: PathBuf,
}

impl Guest {
    fn new(kernel: &Kernel, init: Init) -> Result<Self> {
        let work = workspace::target_dir()?.join(format!("vm-{}", kernel.series));
        Ok(Self { kernel: kernel.fetch()?, init, work })
    }

    fn boot(&self, commands: &[Command]) -> Result<Command> {
        Ok(self.within("4h", &self.qemu(commands, self.processor()?)?))
    }

    fn processor(&self) -> Result<Processor> {
        let (processor, how) = match self.kvm_works()? {
            true => (Processor::Kvm, "with KVM"),
            false => (Processor::Emulated, "under emulation"),
        };
        announce(format_args!("booting Linux {} {how}", self.kernel.release));
        Ok(processor)
    }

    fn within(&self, limit: &str, qemu: &Command) -> Command {
        let mut limited = command!("timeout", "--foreground", "--kill-after=5s", limit, "env");
        limited.args(words(qemu)).current_dir(&self.work).stdin(Stdio::null());
        limited
    }

    /// Under some hypervisors /dev/kvm opens, yet runs no guest. The answer is kept until a reboot.
    fn kvm_works(&self) -> Result<bool> {
        if fs::File::options().read(true).write(true).open("/dev/kvm").is_err() {
            return Ok(false);
        }
        let cache = Cache::open("kernels")?;
        let answer = cache.dir.join("kvm-works");
        cache.once("kvm-trial", &fs::read_to_string("/proc/sys/kernel/random/boot_id")?, || {
            let mut trial = self.within("15s", &self.qemu(&[], Processor::Kvm)?);
            let works = trial.succeeds() && self.outcome().is_ok();
            Ok(fs::write(&answer, works.to_string())?)
        })?;
        Ok(fs::read_to_string(answer)? == "true")
    }

    fn qemu(&self, commands: &[Command], processor: Processor) -> Result<Command> {
        let initramfs =
            initramfs::write(&self.kernel, self.init, commands, &empty_dir(&self.work)?)?;

        let mut qemu = command!(unpacked::locate("qemu-system-x86_64"));
        qemu.args(processor.options()?.split(' ')).args(["-m", "4G"]);
        qemu.args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"]);
        qemu.arg("-kernel").arg(self.kernel.image()).arg("-initrd").arg(initramfs);
        qemu.args(["-append", BOOT_OPTIONS]);
        let share = "local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap";
        qemu.args(["-virtfs", share]);
        // The guest's ttyS0 to ttyS2: the kernel's log, the commands' output, and their status.
        qemu.args(["-serial", "file:console.log", "-serial", "stdio", "-serial", "file:status"]);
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
