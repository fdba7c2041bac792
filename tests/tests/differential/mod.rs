//! Runs the same clients with and without Culvert, against the same servers. Whatever they can tell
//! apart must be listed in `docs/compatibility.md`, and whatever is listed there must occur.
//!
//! The `kernel` tier gives it two runc containers, and the `runtimes` tier two gVisor sandboxes.

mod cases;
mod pair;
pub mod resolvers;
mod sockets;
mod table;

use anyhow::{Context, Result};
use culvert_tests::network::Host;
use culvert_tests::{Lab, Output, Probe};
use rand::SeedableRng;
use rand::rngs::StdRng;

use pair::Pair;
use table::Part;

const DRAWN_CASES: usize = 150;
pub const RULES: [&str; 2] = [
    r#"allow: [{cidrs: [203.0.113.10, "2001:db8::a"]}, {hosts: [listed.other.test]}]"#,
    r#"deny: [{cidrs: [100.65.0.30, "2001:db8::1e"]}, {hosts: [banned.test]}]"#,
];
/// The policy's `dns.resolve`.
pub const RESOLVED: &str = "[real.test, '**.example.com']";

pub fn lab() -> Result<Lab> {
    let lab = Lab::new()?;
    // A closed port must answer every datagram, however many there are.
    lab.outside().network().sysctl(&[("ipv4/icmp_ratemask", "0"), ("ipv6/icmp/ratelimit", "0")])?;
    Ok(lab)
}

/// Checks the table under `heading`. The side without Culvert comes first.
pub fn check_sockets(lab: &Lab, heading: &str, sides: [(Probe, Host); 2]) -> Result<()> {
    let seed = culvert_tests::setting("CULVERT_SEED", 1)?;
    let (mut pair, mut random) = (Pair::new(sides), StdRng::seed_from_u64(seed));
    let drawn = (0..DRAWN_CASES).map(|_| cases::drawn(&mut random));
    let has_fault = sockets::kernel_keeps_ipv4(&mut pair.sides[0].probe)?;
    for mut case in cases::fixed().into_iter().chain(drawn) {
        if has_fault {
            case.end_at_first_redirect();
        }
        sockets::compare(&mut pair, &case).with_context(|| format!("{case:?}"))?;
    }
    sockets::compare_special_uses(lab, &mut pair)?;
    if has_fault {
        sockets::compare_return_to_ipv6(&mut pair)?;
    }
    let absent = (!has_fault).then_some(sockets::KEEPS_IPV4);
    let checked = table::check(heading, Part::Sockets, absent, &pair.differences);
    checked.with_context(|| format!("CULVERT_SEED={seed}"))
}

/// `run` runs a command line on the side without Culvert for 0, and on the other for 1.
pub fn check_resolvers(
    lab: &Lab,
    heading: &str,
    run: impl Fn(usize, &[&str]) -> Result<Output>,
) -> Result<()> {
    table::check(heading, Part::Resolvers, None, &resolvers::compare(lab, run)?)
}
