//! Finds a tunnel from either side. Its key is its source port, which is a hash of the sandbox's
//! connection, so one table serves both directions.

use culvert_ebpf::{Config, Endpoint, GatewayTunnel, Port, TUNNEL_PORTS, Tunnel};

use crate::maps::{GATEWAY_TUNNELS, GatewayTunnels};
use crate::tunnel::segment::Segment;

/// How many ports a tunnel can choose from. If all are taken, the relay carries the connection.
const CHOICES: u32 = 4;

/// The key of a connection's tunnel, and a key that it could get. Each is zero if there is none.
#[inline(always)]
pub fn search(table: &GatewayTunnels, segment: &Segment<true>) -> (u32, u32) {
    let mut free = 0;
    for choice in 0..CHOICES {
        let key = key(segment, choice);
        match table.find(key) {
            Some(entry) if is_for(entry, segment) => return (key, 0),
            None if free == 0 => free = key,
            _ => {}
        }
    }
    (0, free)
}

/// One of the keys that a connection's tunnel may have.
#[inline(always)]
pub fn key(segment: &Segment<true>, choice: u32) -> u32 {
    let hash = (segment.ports ^ segment.destination().address.0[3].rotate_left(8))
        .wrapping_mul(0x9e37_79b1)
        >> 16;
    Port::new(TUNNEL_PORTS.start + ((hash + choice) % TUNNEL_PORTS.len() as u32) as u16).0.into()
}

#[inline(always)]
pub fn is_for(entry: &GatewayTunnel, segment: &Segment<true>) -> bool {
    entry.tunnel.source == segment.source() && entry.tunnel.destination == segment.destination()
}

/// The sandbox's table, if a packet between two ends could be for one of its tunnels, and that tunnel.
#[inline(always)]
pub fn find_by_port(
    config: &Config,
    (proxy, own): (&Endpoint, &Endpoint),
) -> Option<(&'static GatewayTunnels, Option<&'static mut GatewayTunnel>)> {
    let table = TUNNEL_PORTS.contains(&own.port.get()).then(|| GATEWAY_TUNNELS.of(config))??;
    let is_for = |tunnel: &Tunnel| tunnel.proxy == *proxy && tunnel.source.address == own.address;
    Some((table, table.find(own.port.0.into()).filter(|entry| is_for(&entry.tunnel))))
}
