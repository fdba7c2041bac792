//! A proxied connection carries bytes as a direct one does.

use std::thread;
use std::time::Duration;

use anyhow::Result;
use culvert_tests::outside::{ECHO, GREETER, GREETING, SINK, SOURCE};
use culvert_tests::{Lab, Proxy, also_relay_only, apply, on_every_path, wait_until};

use crate::support::{enforce, enforced, rules, unprotected};

#[apply(also_relay_only!)]
#[test]
fn the_greeting_of_a_server_that_speaks_first_arrives() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    assert_eq!(probe.dial("mail.test", GREETER)?.text()?, GREETING);
    probe.echo()?;
    assert_eq!(sandbox.proxy_targets()?, ["mail.test:25"]);
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn bytes_that_come_with_the_proxys_answer_arrive_however_it_is_split() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    for host in ["inference.local", "trickle.proxy.test"] {
        probe.dial(host, 443)?;
        let mut received = String::new();
        while let more = probe.text()?
            && !more.is_empty()
        {
            received += &more;
        }
        assert_eq!(received, "hello from the proxy\n", "{host}");
    }
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn the_answer_to_a_half_closed_upload_arrives() -> Result<()> {
    let lab = Lab::new()?;
    // A proxy that looks for its caller finds none once the caller has half-closed.
    let sandbox = lab.container("box").proxy(Proxy::strict(&["anonymous"])).start()?;
    let _agent = enforce(&lab, &sandbox, &[])?;
    let mut probe = sandbox.probe()?;
    for size in [0, 1, 70_000, 20_000_000] {
        probe.dial("origin.test", SINK)?.call(format!("upload {size}"))?;
        probe.call("shutdown")?;
        assert_eq!(probe.text()?, size.to_string());
        assert_eq!(probe.text()?, "");
    }
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn bursts_and_short_messages_take_turns_on_one_stream() -> Result<()> {
    let (_lab, sandbox, _agent) = enforced(&[])?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", ECHO)?;
    // Around the size at which the relay goes from copying to splicing, and back.
    for size in [60_000, 1, 4096, 4096, 4095, 4097, 60_000, 60_000, 2] {
        let message: Vec<u8> = (0..size).map(|at: u32| ((at + size) % 251) as u8).collect();
        let mut echoed = probe.send(&message)?.receive()?;
        while echoed.len() < message.len() {
            let more = probe.receive()?;
            assert!(!more.is_empty(), "the stream ended early");
            echoed.extend(more);
        }
        assert!(echoed == message, "a message of {size} bytes came back changed");
    }
    Ok(())
}

#[apply(on_every_path!)]
#[test]
fn a_slow_reader_applies_backpressure_and_then_gets_every_byte() -> Result<()> {
    const SIZE: u64 = 192 << 20;
    let (lab, sandbox, agent) = enforced(&[])?;
    let resident = agent.resident_bytes()?;
    let mut probe = sandbox.probe()?;
    probe.dial("origin.test", SOURCE)?.send(format!("{SIZE}\n"))?;

    let mut sent = 0;
    wait_until("the sender to stall", || {
        thread::sleep(Duration::from_millis(300));
        let before = std::mem::replace(&mut sent, lab.outside().sourced());
        Ok(sent > 0 && sent == before)
    })?;
    assert!(sent < SIZE / 2, "{sent} bytes are buffered on the way");
    assert!(agent.resident_bytes()? < resident + SIZE / 8);
    assert_eq!(probe.call("download")?, SIZE.to_string());
    Ok(())
}

/// The stream idles for longer than the handshake timeout, the agent's only timeout on a connection.
#[apply(also_relay_only!)]
#[test]
fn an_idle_stream_outlives_a_handshake_that_times_out() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let agent = lab.agent(&rules(&[])).args(&["--handshake-timeout", "8"]).start()?;
    agent.wait_for_proxy(&sandbox)?;
    let (mut idle, mut waiting) = (sandbox.probe()?, sandbox.probe()?);
    idle.dial("origin.test", ECHO)?.echo()?;
    waiting.dial("silent.proxy.test", 443)?;
    sandbox.probe()?.dial("other.test", ECHO)?.echo()?;

    crate::support::assert_reset(waiting.receive());
    crate::proxy_faults::reason(&agent, "silent.proxy.test")?;
    idle.echo()?;
    Ok(())
}

#[apply(also_relay_only!)]
#[test]
fn a_tunnel_that_the_proxy_opened_before_the_agent_started_carries_on() -> Result<()> {
    let (lab, sandbox) = unprotected()?;
    let mut probe = sandbox.probe()?;
    probe.tcp(([127, 0, 0, 1], Proxy::PORT).into())?;
    assert!(probe.send("CONNECT origin.test:7 HTTP/1.1\r\n\r\n")?.text()?.contains(" 200 "));
    let _agent = enforce(&lab, &sandbox, &[])?;
    probe.echo()?;
    Ok(())
}

culvert_tests::also_gvisor!(
    the_greeting_of_a_server_that_speaks_first_arrives,
    bytes_that_come_with_the_proxys_answer_arrive_however_it_is_split,
    the_answer_to_a_half_closed_upload_arrives,
    bursts_and_short_messages_take_turns_on_one_stream,
);
