//! A workload cannot stand in for the proxy, to open its own tunnel or to be sent the request.

use anyhow::Result;
use culvert_tests::network::{GATEWAY, OTHER};
use culvert_tests::outside::ECHO;
use culvert_tests::{Lab, Proxy, also_relay_only, apply, shared_proxy};

use super::{policy, start_agent, wait_for_reason};

/// It watches its request to a silent proxy leave, and answers it through a packet socket on loopback.
const FORGER: &str = r#"
import socket, struct, sys
def checksum(data):
    total = sum(struct.unpack(f"!{len(data) // 2}H", data))
    return struct.pack("!H", 0xffff - total % 0xffff)
wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3))
wire.settimeout(60)
stream = socket.create_connection((sys.argv[1], int(sys.argv[2])))
if sys.argv[2] == "3128": stream.send(b"CONNECT silent.proxy.test:443 HTTP/1.1\r\n\r\n")
while b"CONNECT" not in (frame := wire.recv(2000)): pass
own, peer, (source, port, seq, ack) = frame[26:30], frame[30:34], struct.unpack("!HHII", frame[34:46])
end = (seq + len(frame) - frame.index(b"CONNECT")) % 2**32
answer = b"HTTP/1.1 200 OK\r\n\r\nforged!"
tcp = struct.pack("!HHIIBBH", port, source, ack, end, 0x50, 0x18, 9999)
tcp += checksum(peer + own + struct.pack("!HH", 6, 20 + len(answer)) + tcp + answer) + bytes(2) + answer
ip = struct.pack("!BBHIBB", 0x45, 0, 20 + len(tcp), 0, 64, 6)
ip += checksum(ip + peer + own) + peer + own
wire.sendto(bytes(12) + b"\x08\x00" + ip + tcp, ("lo", 0x800))
stream.settimeout(2)
try: print(stream.recv(99).endswith(b"forged!"))
except TimeoutError: print(False)
"#;

#[apply(also_relay_only!)]
#[test]
fn an_answer_that_a_packet_socket_forges_opens_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let _proxy = shared_proxy::start(&lab)?;
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]).start()?;
    sandbox
        .network()
        .sysctl(&[("ipv4/conf/all/rp_filter", "0"), ("ipv4/conf/lo/rp_filter", "0")])?;
    let forge = |host: &str, port| sandbox.run(&["python3", "-c", FORGER, host, port])?.success();
    assert_eq!(forge(&OTHER.v4.to_string(), "3128")?, "True\n");

    let agent = start_agent(&lab, &policy(OTHER.v4(Proxy::PORT), "", &[]))?;
    wait_for_reason(&agent, &sandbox, "NET_RAW")?;
    assert_eq!(forge("silent.proxy.test", "443")?, "False\n");
    sandbox.probe()?.dial("origin.test", ECHO)?.echo()?;
    let is_open = |event: &&serde_json::Value| event["activity_name"] == "Open";
    let events = agent.events()?;
    assert!(events.iter().filter(is_open).all(|one| one["dst_endpoint"]["port"] == ECHO));
    Ok(())
}

#[test]
fn a_source_route_does_not_take_a_tunnel_to_an_allowed_host() -> Result<()> {
    let lab = Lab::new()?;
    let _proxy = shared_proxy::start(&lab)?;
    // Only newer kernels need the capability for this option.
    let sandbox = lab.container("box").capabilities(&["NET_RAW"]).start()?;
    let allow = format!("allow: [{{cidrs: [{}]}}]", GATEWAY.v4);
    let agent = start_agent(&lab, &policy(OTHER.v4(Proxy::PORT), "", &[&allow]))?;
    wait_for_reason(&agent, &sandbox, "NET_RAW")?;
    let mut probe = sandbox.probe()?;
    let to = (probe.resolve("origin.test")?, ECHO).into();
    probe.tcp(to)?.echo()?.call("keep")?;
    assert_eq!(agent.kernel_tunnels()?, 1.0);

    let tap = lab.outside().tap()?;
    let route = [&[1, 131, 7, 4][..], &GATEWAY.v4.octets()].concat();
    let routed = probe.socket("tcp", to)?.option(libc::IPPROTO_IP, libc::IP_OPTIONS, &route)?;
    crate::support::assert_failed(routed.connect(to));
    tap.expect_silence()
}
