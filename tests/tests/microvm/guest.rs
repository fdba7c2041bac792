//! A Linux guest on a tap, which is joined to the sandbox's veth as Kata joins it.

use std::cell::Cell;
use std::env;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use culvert_tests::network::{GATEWAY, Host};
use culvert_tests::{Lab, Namespace, Probe, Process, TIMEOUT, built, run, wait_for};

/// The guest's interface has the veth's addresses, this one included.
const MAC: &str = "02:00:00:00:0a:01";
/// Serial port 1 has a shell, and each later one can control a probe.
const PORTS: u8 = 4;

pub struct Guest {
    lab: Lab,
    host: Host,
    shell: UnixStream,
    last_port: Cell<u8>,
    _qemu: Process,
    _network: Namespace,
}

impl Guest {
    pub const FORGES_FRAMES: bool = true;

    pub fn start(lab: &Lab) -> Result<Self> {
        let network = Namespace::network()?;
        let host = lab.connect(&network)?.host;
        add_tap(lab, &network)?;
        let mut qemu = boot(lab, &network)?;
        let shell = wait_for("QEMU to start", || {
            qemu.ensure_running()?;
            Ok(UnixStream::connect(lab.shared().join("serial-1")).ok())
        })?;
        shell.set_read_timeout(Some(TIMEOUT))?;
        let (lab, last_port) = (lab.clone(), Cell::new(1));
        let guest = Self { lab, host, shell, last_port, _qemu: qemu, _network: network };
        guest.shell(&format!(
            "ip link set eth0 up && ip address add {}/16 dev eth0 && \
             ip address add {}/64 dev eth0 nodad && \
             ip route add default via {} && ip route add default via {}",
            host.v4, host.v6, GATEWAY.v4, GATEWAY.v6
        ))?;
        Ok(guest)
    }

    /// Runs one line as root in the guest.
    pub fn shell(&self, line: &str) -> Result<()> {
        writeln!(&self.shell, "said=$({{ {line}; }} 2>&1 </dev/null); echo $? $said")?;
        let mut answer = String::new();
        BufReader::new(&self.shell).read_line(&mut answer).context("the guest's shell")?;
        ensure!(answer.split_whitespace().next() == Some("0"), "`{line}` gave {answer}");
        Ok(())
    }

    pub fn probe(&self) -> Result<Probe> {
        let port = self.last_port.get() + 1;
        ensure!(port <= PORTS, "the guest has no serial port for another probe");
        self.last_port.set(port);
        // A serial port reads as closed until the host's end is open, so that is opened first.
        let mut probe = Probe::attach(&self.lab, &format!("serial-{port}"), None)?;
        let (program, socket) = (built("lab-probe")?, format!("/run/probe-{port}"));
        let socat =
            format!("socat UNIX-CONNECT:{socket},retry=900,interval=0.1 /dev/vport*p{port}");
        for line in [format!("{} {socket}", program.display()), socat] {
            self.shell(&format!("setsid --fork {line} >/dev/null 2>&1"))?;
        }
        probe.call("pid")?;
        Ok(probe)
    }

    pub fn host(&self) -> Host {
        self.host
    }
}

/// Makes the tap, and sends every frame that arrives on it or on the veth out of the other.
fn add_tap(lab: &Lab, network: &Namespace) -> Result<()> {
    network
        .ip(&format!("link set eth0 address {MAC}\ntuntap add tap0 mode tap\nlink set tap0 up"))?;
    for (from, to) in [("eth0", "tap0"), ("tap0", "eth0")] {
        let redirect = format!("u32 match u32 0 0 action mirred egress redirect dev {to}");
        for line in [
            format!("qdisc add dev {from} ingress"),
            format!("filter add dev {from} parent ffff: protocol all {redirect}"),
        ] {
            run(lab.command(network, "tc")?.args(line.split(' ')))?.success()?;
        }
    }
    Ok(())
}

fn boot(lab: &Lab, network: &Namespace) -> Result<Process> {
    let words = env::var("CULVERT_MICROVM").context("run this with `cargo xtask test microvm`")?;
    let mut qemu = lab.command(network, "env")?;
    qemu.args(words.lines()).current_dir(lab.shared());
    qemu.args(["-netdev", "tap,id=net,ifname=tap0,script=no,downscript=no"]);
    qemu.args(["-device", &format!("virtio-net-pci,netdev=net,romfile=,mac={MAC}")]);
    qemu.args(["-device", "virtio-serial-pci"]);
    for port in 1..=PORTS {
        qemu.args([
            "-chardev",
            &format!("socket,id=s{port},path=serial-{port},server=on,wait=off"),
        ]);
        qemu.args(["-device", &format!("virtserialport,chardev=s{port},nr={port}")]);
    }
    lab.cgroup_root().child("box")?.adopt(&mut qemu)?;
    Process::spawn(&mut qemu)
}
