//! Compares synthetic DNS answers with dnsmasq answering from its hosts file.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use culvert_tests::network::RESOLVER;
use culvert_tests::{Process, wait_until};

use crate::comparison::Comparison;
use crate::peers::host_name;
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Sandbox, Testbed, policy_for};

const NAMES: u32 = 1000;
const QUESTIONS: u32 = 25;
const CONTEST: Comparison =
    Comparison { lasts: Duration::from_secs(8), pace: Duration::from_millis(12) };

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let (mut plain, mut enforced) = (testbed.sandbox("plain")?, testbed.sandbox("enforced")?);
    let _agent = testbed.agent(&policy_for("enforced", ""), &[&enforced])?;
    let _dnsmasq = start_dnsmasq(&testbed, &plain)?;
    let ask = |sandbox: &mut Sandbox, server: Ipv4Addr, first: u32, count: u32| {
        sandbox.measure(&format!("ask {server}:53 {first} {count}"))
    };
    ask(&mut enforced, RESOLVER.v4, 0, NAMES)?;

    let (mut random, mut unseen) = (fastrand::Rng::with_seed(1), NAMES);
    let rounds = CONTEST.run(|turn| match (turn, random.u32(..NAMES - QUESTIONS)) {
        (0, known) => ask(&mut plain, Ipv4Addr::LOCALHOST, known, QUESTIONS),
        (1, known) => ask(&mut enforced, RESOLVER.v4, known, QUESTIONS),
        _ => {
            unseen += QUESTIONS;
            ask(&mut enforced, RESOLVER.v4, unseen, QUESTIONS)
        }
    })?;
    let [dnsmasq, known, _] = &rounds;
    let names = ["dnsmasq", "Culvert, a name it has seen", "Culvert, a new name"];
    let rows = names.iter().zip(&rounds).map(|(name, own)| {
        let (samples, ratio) = (own.samples(), spread(&own.over(dnsmasq)));
        [name.to_string(), figure(samples.median()), figure(samples.percentile(99)), ratio]
    });
    table("A DNS answer, in µs", ["", "median", "p99", "ratio (middle half)"], rows);
    report.median("DNS: a known name / dnsmasq", &known.over(dnsmasq), Bound::AtMost(0.5));
    Ok(())
}

/// Starts dnsmasq bound to the sandbox's loopback address, which saves it a check of each packet.
fn start_dnsmasq(testbed: &Testbed, sandbox: &Sandbox) -> Result<Process> {
    let line =
        |index| format!("{} {}\n", Ipv4Addr::from_bits(0x0a00_0001 + index), host_name(index));
    let hosts = testbed.file("hosts", &(0..NAMES).map(line).collect::<String>())?;
    let network = sandbox.container.network();
    let mut command = testbed.lab.command(network, "/usr/sbin/dnsmasq")?;
    command.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts"]);
    command.args(["--listen-address=127.0.0.1", "--bind-interfaces", "--addn-hosts"]).arg(hosts);
    let mut dnsmasq = Process::spawn(&mut command)?;
    wait_until("dnsmasq", || dnsmasq.ensure_running().and(network.listens_on(53)))?;
    Ok(dnsmasq)
}
