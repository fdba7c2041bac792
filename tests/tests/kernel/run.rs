//! `culvert run` and `culvert doctor`, on a workstation that is a namespace in the lab.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::Command;

use anyhow::{Context, Result};
use culvert_tests::network::{ORIGIN, Port};
use culvert_tests::outside::PAGE;
use culvert_tests::{Cgroup, Lab, Namespace, Process, built, culvert_binary, policy, run};
use culvert_tests::{wait_for, wait_until};
use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, posix_openpt, ptsname_r, unlockpt};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, setsid};
use serde_json::Value;

/// A network on the lab's bridge, and the cgroup of a login session that its user owns.
struct Workstation {
    network: Namespace,
    session: Cgroup,
    _port: Port,
    lab: Lab,
}

impl Workstation {
    fn new() -> Result<Self> {
        let (lab, network) = (Lab::new()?, Namespace::network()?);
        let (_port, session) = (lab.connect(&network)?, lab.cgroup_root().child("session")?);
        std::os::unix::fs::chown(session.path().join("cgroup.procs"), Some(1000), None)?;
        Ok(Self { network, session, _port, lab })
    }

    /// A command as sudo would start it.
    fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        let mut command = self.lab.command(&self.network, program)?;
        self.lab.node_mounts().adopt(&mut command);
        self.session.adopt(&mut command)?;
        command.env_clear().envs([
            ("PATH", "/usr/bin"),
            ("SUDO_UID", "1000"),
            ("SUDO_GID", "1000"),
        ]);
        command.env("SHARED", self.lab.shared());
        Ok(command)
    }

    fn run(&self, options: &str, script: &str) -> Result<Command> {
        let mut command = self.command(culvert_binary()?)?;
        command.arg("run").args(options.split_whitespace()).args(["--", "sh", "-c", script]);
        Ok(command)
    }

    /// Runs a script without Culvert, and returns what it prints.
    fn run_unconfined(&self, script: &str) -> Result<String> {
        run(self.command("sh")?.args(["-c", script]))?.success()
    }

    /// Starts a script, and waits until it has printed something.
    fn start(&self, script: &str) -> Result<Process> {
        let mut process = Process::spawn(&mut self.run("", script)?)?;
        wait_until("the command to start", || {
            process.ensure_running().and(Ok(!process.stdout()?.is_empty()))
        })?;
        Ok(process)
    }

    fn is_clean(&self) -> Result<bool> {
        let mut entries = fs::read_dir(self.session.path())?.flatten();
        let events = fs::read_to_string(self.session.path().join("cgroup.events"))?;
        Ok(!entries.any(|entry| entry.path().is_dir()) && events.contains("populated 0"))
    }
}

#[test]
fn only_what_is_allowed_gets_out_and_the_rest_is_summarised() -> Result<()> {
    let station = Workstation::new()?;
    let script =
        "curl -s http://origin.test/; curl -s http://other.test/; curl -s http://other.test/
        curl -s http://203.0.113.20/; curl -s http://origin.test:8080/; exit 7";
    assert_eq!(station.run_unconfined("curl -s http://other.test/")?, PAGE);
    let before = station.lab.outside().arrivals().len();

    let output = run(&mut station.run("--allow origin.test:80", script)?)?;
    assert_eq!(
        (output.status.code(), output.stdout.as_str()),
        (Some(7), PAGE),
        "{}",
        output.stderr
    );
    for line in
        ["4 attempts", "2x  tcp other.test:80 ", "1x  tcp 203.0.113.20:80 ", "origin.test:8080"]
    {
        assert!(output.stderr.contains(line), "{}", output.stderr);
    }
    let arrivals = &station.lab.outside().arrivals()[before..];
    assert!(matches!(arrivals, [only] if ORIGIN.has(only.to.ip())), "{arrivals:?}");
    assert!(station.is_clean()?);
    Ok(())
}

#[test]
fn an_audit_stops_nothing_and_prints_a_policy_that_lets_just_that_command_work() -> Result<()> {
    let station = Workstation::new()?;
    let script = "curl -sf http://origin.test/ && curl -sf http://203.0.113.20/ &&
        python3 -c \"import socket
s = socket.socket(type=socket.SOCK_DGRAM)
s.sendto(b'echoed', ('203.0.113.10', 7))
print(s.recv(9).decode())\" && exit 3";
    let printed = format!("{PAGE}{PAGE}echoed\n");
    assert_eq!(run(&mut station.run("", script)?)?.stdout, "");

    let audit = run(&mut station.run("--audit", script)?)?;
    assert_eq!((audit.status.code(), &audit.stderr), (Some(3), &printed));
    assert!(audit.stdout.contains("origin.test"), "{}", audit.stdout);
    let file = station.lab.dir().join("needed.yaml");
    fs::write(&file, &audit.stdout)?;

    let options = format!("--policy {}", file.display());
    let enforced = run(&mut station.run(&options, script)?)?;
    assert_eq!((enforced.status.code(), &enforced.stdout), (Some(3), &printed), "{}", audit.stdout);
    let others = "curl -s http://other.test/; curl -s http://origin.test:8080/";
    assert!(run(&mut station.run(&options, others)?)?.failure()?.contains("2 attempts did not"));
    Ok(())
}

#[test]
fn an_audit_prints_only_what_the_given_rules_lack() -> Result<()> {
    let station = Workstation::new()?;
    let audit =
        |script| run(&mut station.run("--audit --allow origin.test:80", script)?)?.success();
    let more = audit("curl -sf http://origin.test/ http://other.test/")?;
    assert!(more.contains("other.test") && !more.contains("origin.test"), "{more}");

    let (file, nothing) = (station.lab.dir().join("empty.yaml"), audit("true")?);
    fs::write(&file, &nothing)?;
    let refused = run(&mut station.run(&format!("--policy {}", file.display()), DIAL)?)?;
    assert!(refused.failure()?.contains("1 attempt did not get through"), "{nothing}");
    Ok(())
}

#[test]
fn the_policys_proxy_is_used_and_nothing_in_the_sandbox_is_exempt() -> Result<()> {
    let station = Workstation::new()?;
    let _proxy = Process::spawn(station.command(built("lab-proxy")?)?.arg("anonymous"))?;
    wait_until("the proxy", || station.network.listens_on(3128))?;
    let file = station.lab.dir().join("policy.yaml");
    fs::write(&file, policy::named("mine", "/elsewhere", &[policy::PROXY]))?;

    let script = "curl -s http://origin.test/; exec curl -s http://forbidden.test/";
    let output = run(&mut station.run(&format!("--policy {}", file.display()), script)?)?;
    assert_eq!(output.stdout, PAGE);
    assert!(output.failure()?.contains("the proxy answered 403"));
    Ok(())
}

#[test]
fn a_resolver_on_the_workstations_loopback_receives_no_query() -> Result<()> {
    let station = Workstation::new()?;
    let stub = station.network.enter(|| Ok(std::net::UdpSocket::bind("127.0.0.53:53")?))?;
    let script = r#"python3 -c "import socket
s = socket.socket(type=socket.SOCK_DGRAM)
s.sendto(b'id\1\0\0\1\0\0\0\0\0\0\6secret\4test\0\0\1\0\1', ('127.0.0.53', 53))
print(socket.inet_ntoa(s.recv(512)[-4:]))""#;
    assert!(run(&mut station.run("", script)?)?.success()?.starts_with("198.18."));
    stub.set_nonblocking(true)?;
    assert!(stub.recv(&mut [0; 512]).is_err());
    Ok(())
}

#[test]
fn the_command_has_the_invoking_user_no_privileges_and_no_path_to_another_cgroup() -> Result<()> {
    let station = Workstation::new()?;
    let leave = format!("echo $$ > {}/cgroup.procs && echo left", station.session.path().display());
    let mut unconfined = station.command("setpriv")?;
    assert_eq!(run(unconfined.args(["--reuid=1000", "sh", "-c", &leave]))?.success()?, "left\n");

    let script = format!(
        "id -u; id -g; grep -E '^(CapBnd|NoNewPrivs)' /proc/self/status; {leave}
        echo /proc/[0-9]*; ls /proc/1/fd/ /proc/1/root/; exec ls /proc/self/fd"
    );
    let seen = "1000\n1000\nCapBnd:\t0000000000000000\nNoNewPrivs:\t1\n/proc/1 /proc/2\n";
    let inherited = run(station.command("ls")?.arg("/proc/self/fd"))?.success()?;
    assert_eq!(run(&mut station.run("", &script)?)?.success()?, seen.to_owned() + &inherited);
    let mut as_root = station.run("", &format!("id -u; {leave}; grep CapEff /proc/self/status"))?;
    assert_eq!(run(as_root.env_remove("SUDO_UID"))?.success()?, "0\nCapEff:\t00000000000004fb\n");
    Ok(())
}

#[test]
fn the_users_account_gives_the_groups_and_home_and_a_bad_id_runs_nothing() -> Result<()> {
    let station = Workstation::new()?;
    let mut command = station.run("", "echo $USER $HOME; grep Groups /proc/self/status")?;
    let printed = run(command.env("SUDO_UID", "65534").env_remove("SUDO_GID"))?.success()?;
    assert_eq!(printed, "nobody /nonexistent\nGroups:\t65534 \n");

    let refused = run(station.run("", "echo ran")?.env("SUDO_UID", "4294967295"))?;
    assert_eq!((refused.status.code(), refused.stdout.as_str()), (Some(125), ""));
    assert!(refused.stderr.contains("SUDO_UID is not an id"));
    Ok(())
}

#[test]
fn a_signal_reaches_the_command_and_its_children_end_with_it() -> Result<()> {
    let station = Workstation::new()?;
    let mut process =
        station.start("trap 'kill -USR1 $$' TERM; setsid sleep 600 & echo up; wait")?;
    process.signal(Signal::SIGTERM)?;
    assert_eq!(process.wait()?.status.code(), Some(128 + Signal::SIGUSR1 as i32));
    assert!(station.is_clean()?);

    let missing = run(station.command(culvert_binary()?)?.args(["run", "/no/such/program"]))?;
    assert_eq!(missing.status.code(), Some(127), "{}", missing.stderr);
    Ok(())
}

/// Both ends close on `exec`. Those of `openpty` do not, so other tests' commands would inherit them.
fn open_terminal() -> Result<(PtyMaster, fs::File)> {
    let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC)?;
    unlockpt(&master)?;
    let mut options = fs::File::options();
    let slave =
        options.read(true).write(true).custom_flags(libc::O_NOCTTY).open(ptsname_r(&master)?)?;
    Ok((master, slave))
}

#[test]
fn the_command_reads_the_terminal_and_ctrl_c_ends_it() -> Result<()> {
    let (station, (mut keyboard, terminal)) = (Workstation::new()?, open_terminal()?);
    let script = r#"read word < /dev/tty; echo "$word" > "$SHARED/typed"; exec sleep 600"#;
    let mut command = station.run("", script)?;
    // SAFETY: the closure makes three system calls, which are async-signal-safe.
    unsafe {
        command.pre_exec(|| {
            // A shell that starts the tests in the background makes them ignore this signal.
            libc::signal(libc::SIGINT, libc::SIG_DFL);
            Ok(setsid().and(Errno::result(libc::ioctl(0, libc::TIOCSCTTY, 0))).map(drop)?)
        })
    };
    let mut child = command.stdin(terminal).spawn()?;
    keyboard.write_all(b"marco\n")?;
    let typed = station.lab.shared().join("typed");
    wait_until("the line", || Ok(fs::read_to_string(&typed).is_ok_and(|word| word == "marco\n")))?;
    keyboard.write_all(b"\x03")?;
    assert_eq!(wait_for("its end", || Ok(child.try_wait()?))?.signal(), Some(libc::SIGINT));
    Ok(())
}

const DIAL: &str = "curl -s http://203.0.113.10/";

#[test]
fn killing_culvert_ends_the_command_and_leaves_nothing() -> Result<()> {
    let station = Workstation::new()?;
    assert_eq!(station.run_unconfined(DIAL)?, PAGE);
    let script = format!("for i in $(seq 2000); do {DIAL}; echo dialled; done");
    station.start(&script)?.signal(Signal::SIGKILL)?;
    wait_until("the sandbox's removal", || station.is_clean())?;
    assert_eq!(station.lab.outside().arrivals().len(), 1);
    Ok(())
}

fn children(parent: Pid) -> Result<Vec<Pid>> {
    let listed = fs::read_to_string(format!("/proc/{parent}/task/{parent}/children"))?;
    listed.split_whitespace().map(|pid| Ok(Pid::from_raw(pid.parse()?))).collect()
}

#[test]
fn a_command_that_outlives_culvert_and_its_reaper_stays_enforced() -> Result<()> {
    let station = Workstation::new()?;
    assert_eq!(station.run_unconfined(DIAL)?, PAGE);
    let script = r#"echo up; until [ -e "$SHARED/go" ]; do sleep 0.1; done
        for i in $(seq 20); do curl -s http://203.0.113.10/; done; echo "curl $?""#;
    // The shell keeps the process group from being orphaned, which would wake the stopped PID 1.
    let mut shell = station.command("sh")?;
    shell.args(["-c", r#""$0" run -- sh -c "$1"; : > "$SHARED/go"; sleep 600"#]);
    let shell = Process::spawn(shell.arg(culvert_binary()?).arg(script))?;
    wait_until("the command to start", || Ok(!shell.stdout()?.is_empty()))?;
    let culvert = children(shell.pid())?[0];
    let [reaper, init] = children(culvert)?[..] else {
        anyhow::bail!("it does not have two children")
    };
    kill(init, Signal::SIGSTOP)?;
    [reaper, culvert].into_iter().try_for_each(|pid| kill(pid, Signal::SIGKILL))?;
    wait_until("the dials", || Ok(shell.stdout()?.contains("curl")))?;
    assert_eq!(shell.stdout()?, "up\ncurl 7\n");
    Ok(())
}

/// Each check's health, and the exit code. The runtime is looked for in the lab's folder alone.
fn doctor(
    station: &Workstation,
    wrapper: &[&str],
    options: &[&str],
) -> Result<(Value, Option<i32>)> {
    let mut command = station.command("env")?;
    command.args(wrapper).arg(culvert_binary()?).args(["doctor", "--json"]).args(options);
    command
        .env("CULVERT_PIN_DIR", station.lab.pin_dir())
        .env("CULVERT_HOST_ROOT", station.lab.dir());
    let output = run(&mut command)?;
    let report: Value = serde_json::from_str(&output.stdout).context(output.stderr)?;
    let checks = report["checks"].as_array().context("no checks")?.iter();
    let by_name = checks.map(|check| (check["check"].as_str().unwrap_or_default(), check.clone()));
    Ok((by_name.collect(), output.status.code()))
}

#[test]
fn doctor_passes_its_self_test_and_leaves_no_trace() -> Result<()> {
    let station = Workstation::new()?;
    let tap = station.lab.outside().tap()?;
    let (checks, code) = doctor(&station, &[], &[])?;
    for check in ["privileges", "cgroups", "bpffs", "socket abort", "programs", "self-test"] {
        assert_eq!(checks[check]["health"], "ok", "{checks:#}");
    }
    assert!(code == Some(0) && station.is_clean()? && station.lab.pins()?.is_empty());
    tap.expect_silence()
}

#[test]
fn doctor_names_what_is_missing_and_its_remedy() -> Result<()> {
    let station = Workstation::new()?;
    let options = ["--pin-dir=/usr/pins", "--cgroup-root=/usr", "--node-name=n"];
    let (checks, code) = doctor(&station, &["setpriv", "--bounding-set=-net_admin"], &options)?;
    assert_eq!(code, Some(1));
    for (check, says) in [
        ("privileges", "lacks NET_ADMIN"),
        ("cgroups", "systemd.unified_cgroup_hierarchy=1"),
        ("bpffs", "mount -t bpf"),
        ("runtime", "--cri-socket"),
        ("nri", "culvert gate"),
    ] {
        assert!(
            checks[check]["health"] != "ok" && checks[check].to_string().contains(says),
            "{checks:#}"
        );
    }
    Ok(())
}
