//! The addresses in the answer for a name that an `allow` rule may cover.
//!
//! They are synthetic, as for any name. But the name is looked up first, so that the connect hook has
//! its real addresses, and the answer has an address for each server that a client should try.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use hickory_proto::rr::RecordType;

use super::answer::is_reverse;
use super::names::Unassigned;
use crate::decide::{Allowance, is_localhost, is_reserved};
use crate::serve::Service;
use crate::serve::named::{self, Resolved};
use crate::serve::sandbox::View;

/// How long a question may wait for its name's look-up, or `None` if it needs none. After that it is
/// answered all the same, and a dial uses the last addresses or waits in the relay.
pub(super) fn timeout(view: &View, kind: RecordType, name: &str) -> Option<Duration> {
    let is_address = matches!(kind, RecordType::A | RecordType::AAAA);
    let is_special = is_reserved(name) || is_localhost(name) || is_reverse(name);
    if !is_address || is_special || !view.rules.judges_names() {
        return None;
    }
    // Under a rule for any destination most names may be for the proxy, which needs no look-up.
    view.rules.may_allow(name).map(|allowance| match allowance {
        Allowance::Hosts => Duration::from_secs(2),
        Allowance::Anywhere => Duration::from_millis(250),
    })
}

/// Gives the name the synthetic addresses that it needs, and the kernel an entry for each.
pub(super) fn assign(service: &Service, name: &str, real: &Resolved) -> Result<(), Unassigned> {
    let (sandbox, now) = (&service.sandbox, Instant::now());
    let (range, limit) =
        (sandbox.view().rules.effective.dns.synthetic_range, service.node.limits.max_names);
    for nth in 0..real.starts().count().max(1) {
        let assigned = sandbox.names.lock().assign_nth(name, nth, range, limit, now);
        match assigned {
            Ok(address) => named::offer_resolved(service, address.into(), name, real),
            Err(error) if nth == 0 => return Err(error),
            Err(_) => break,
        }
    }
    Ok(())
}

/// The name's synthetic addresses for an A or AAAA question. It changes nothing.
pub(super) fn addresses(
    service: &Service,
    view: &View,
    kind: RecordType,
    name: &str,
    real: &Resolved,
) -> Vec<IpAddr> {
    let range = view.rules.effective.dns.synthetic_range;
    let own: Vec<Ipv4Addr> = service.sandbox.names.lock().all_synthetic(name, range).collect();
    let is_a = kind == RecordType::A;
    let paired = own.iter().zip(real.starts());
    let of_kind = paired.filter(|(_, start)| real.addresses[*start].is_ipv4() == is_a);
    let mut chosen: Vec<_> = of_kind.map(|(address, _)| *address).collect();
    // A program that asks only for A records still reaches an IPv6 host, through the relay.
    if chosen.is_empty() && (is_a || view.ipv6_only) {
        chosen.extend(own.first());
    }
    // The mapped form makes a program use an IPv6 socket, which the hook can send to an IPv6 host.
    let spell = |own: Ipv4Addr| if is_a { own.into() } else { own.to_ipv6_mapped().into() };
    chosen.into_iter().map(spell).collect()
}
