//! `culvert gate`: an init container that waits until its pod is enforced.
//!
//! It needs no capabilities, mounts or credentials, and sends no packet: the answer comes from the
//! kernel program that judges the pod's connections.

use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::process::{self, ExitCode};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use culvert_ebpf::gate;
use nix::sys::signal::{SigSet, Signal};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Fail after this many seconds; 0 waits for ever
    #[arg(long, env = "CULVERT_GATE_TIMEOUT", value_name = "SECONDS", default_value_t = 120)]
    timeout: u64,

    /// Keep waiting while the pod is only audited
    #[arg(long, env = "CULVERT_GATE_REQUIRE_ENFORCE")]
    require_enforce: bool,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    fail_when_told_to_stop()?;
    let began = Instant::now();
    let mut said = "";
    loop {
        let reason = match ask() {
            Ok(gate::ENFORCING) => break eprintln!("This pod's egress is enforced."),
            Ok(gate::AUDITING) if args.require_enforce => "its policies are all in audit mode",
            Ok(gate::AUDITING) => break eprintln!("This pod's egress is audited, not enforced."),
            Ok(gate::PENDING) => {
                "the agent is still setting it up; `culvert status` on this node says why"
            }
            Ok(_) => {
                "no policy selects it, no Culvert agent runs on this node, or this container runs outside \
                 the pod's cgroup; the pod's Events and `culvert status` on this node say which"
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                "the question was refused; `culvert status` on this node may say why"
            }
            Err(error) => return Err(error).context("cannot connect a UDP socket to the loopback"),
        };
        let waited = began.elapsed();
        if args.timeout != 0 && waited.as_secs() >= args.timeout {
            bail!("this pod is not enforced after {} s: {reason}", args.timeout);
        }
        if reason != said {
            eprintln!("Waiting until this pod is enforced: {reason}.");
            said = reason;
        }
        sleep((waited / 10).clamp(Duration::from_millis(5), Duration::from_millis(500)));
    }
    Ok(ExitCode::SUCCESS)
}

/// A container's first process ignores signals unless it asks for them, which would keep a deleted
/// pod for its whole grace period.
fn fail_when_told_to_stop() -> nix::Result<()> {
    let signals = Signal::SIGTERM | Signal::SIGINT;
    SigSet::thread_block(&signals)?;
    thread::spawn(move || signals.wait().map(|signal| process::exit(128 + signal as i32)));
    Ok(())
}

/// The connect hook answers by changing the port. If no hook is attached, the port is unchanged.
fn ask() -> io::Result<u16> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?;
    socket.connect((gate::ADDRESS, gate::ASK))?;
    Ok(socket.peer_addr()?.port())
}
