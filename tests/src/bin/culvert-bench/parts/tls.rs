//! A `tls` rule, against a rule by address and against nginx with `ssl_preread`.
//!
//! Every client sends the same ClientHello, and no more of TLS, whose cost would hide the check's.

use std::time::Duration;

use anyhow::{Result, ensure};
use culvert_tests::network::ORIGIN;
use culvert_tests::{Process, wait_until};

use crate::comparison::Comparison;
use crate::peers::{ECHO, SERVER_NAME, TLS_SOURCE};
use crate::report::{Bound, Report, figure, spread, table};
use crate::testbed::{Sandbox, Testbed, ensure_no_event_was_dropped, policy_for};

const PATHS: [&str; 3] = ["a rule by address", "a tls rule", "nginx with ssl_preread"];

/// Each measure's title, command, samples in a turn, seconds, pace in milliseconds and target.
const MEASURES: [(&str, &str, u32, u64, u64, Bound); 3] = [
    ("TLS, connect to first byte, in µs", "connect", 15, 15, 40, Bound::AtMost(1.3)),
    ("TLS, one-byte round trip, in µs", "echo", 100, 10, 5, Bound::AtMost(1.03)),
    ("TLS, bulk throughput, in Gbit/s", "bulk", 1, 20, 0, Bound::AtLeast(0.95)),
];

pub fn run(report: &mut Report) -> Result<()> {
    let testbed = Testbed::new()?;
    let mut sandboxes =
        [testbed.sandbox("address")?, testbed.sandbox("tls")?, testbed.sandbox("nginx")?];
    let policies = [
        policy_for("address", &format!("allow: [{{cidrs: [{}]}}]", ORIGIN.v4)),
        policy_for("tls", &format!("allow: [{{hosts: [{SERVER_NAME}], protocols: [tls]}}]")),
    ];
    let agent = testbed.agent(&policies.join("---\n"), &[&sandboxes[0], &sandboxes[1]])?;
    let mut nginx = start_nginx(&testbed, &sandboxes[2])?;
    let hosts = [&ORIGIN.v4.to_string(), SERVER_NAME, "127.0.0.1"];

    for (title, verb, samples, seconds, pace, target) in MEASURES {
        let (lasts, pace) = (Duration::from_secs(seconds), Duration::from_millis(pace));
        let (port, ahead) =
            if verb == "bulk" { (TLS_SOURCE, Bound::Over(1.0)) } else { (ECHO, Bound::Under(1.0)) };
        let rounds = Comparison { lasts, pace }.run(|path| {
            sandboxes[path].measure(&format!("{verb} tls {}:{port} {samples}", hosts[path]))
        })?;
        let [address, tls, preread] = &rounds;
        let rows = PATHS.iter().zip(&rounds).map(|(name, own)| {
            [name.to_string(), figure(own.samples().median()), spread(&own.over(address))]
        });
        table(title, ["", "median", "ratio (middle half)"], rows);
        let title = title.rsplit_once(", in ").map_or(title, |(title, _)| title);
        report.median(&format!("{title}: tls / address"), &tls.over(address), target);
        report.median(&format!("{title}: tls / nginx"), &tls.over(preread), ahead);
    }
    let unchecked = sandboxes[1].measure(&format!("connect plain {SERVER_NAME}:{ECHO} 1"));
    ensure!(unchecked.is_err(), "the tls rule let a connection through without a ClientHello");
    ensure_no_event_was_dropped(&agent)?;
    nginx.ensure_running()
}

/// Starts nginx on the sandbox's loopback, where its client dials it with no redirect. It logs
/// nothing, resolves nothing, and has large buffers.
fn start_nginx(testbed: &Testbed, sandbox: &Sandbox) -> Result<Process> {
    let server = |port| {
        format!(
            "upstream origin{port} {{ server {}; }}
             map $ssl_preread_server_name $to{port} {{ {SERVER_NAME} origin{port}; }}
             server {{ listen 127.0.0.1:{port}; ssl_preread on; proxy_pass $to{port}; }}",
            ORIGIN.v4(port)
        )
    };
    let settings = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; master_process off; pid {}; events {{}}
         stream {{ proxy_buffer_size 256k; proxy_half_close on; {} {} }}\n",
        testbed.lab.dir().join("nginx.pid").display(),
        server(ECHO),
        server(TLS_SOURCE)
    );
    let network = sandbox.container.network();
    let mut command = testbed.lab.command(network, "/usr/sbin/nginx")?;
    command.args(["-e", "stderr", "-c"]).arg(testbed.file("nginx.conf", &settings)?);
    let mut nginx = Process::spawn(&mut command)?;
    wait_until("nginx", || nginx.ensure_running().and(network.listens_on(TLS_SOURCE)))?;
    Ok(nginx)
}
