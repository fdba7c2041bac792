//! `culvert grant --list` and `--prune`.

use anyhow::Result;
use jiff::Timestamp;

use super::store::{Store, Stored};
use crate::cli::output::{self, BOLD, DIM, GREEN, plain, styled};
use crate::model::Quantity;
use crate::policy::Rule;

fn is_expired(grant: &Stored, now: Timestamp) -> bool {
    grant.policy.rules.iter().all(|rule| rule.is_expired(now))
}

pub(super) async fn print(store: &Store, namespace: Option<&str>) -> Result<()> {
    let (grants, now) = (store.list(namespace).await?, Timestamp::now());
    if grants.is_empty() {
        output::say("note", "there are no grants");
        return Ok(());
    }
    let header = ["GRANT", "SANDBOX", "DESTINATION", "MAX SENT", "UNTIL", "STATE"];
    let mut rows = vec![header.map(|title| styled(BOLD, title)).to_vec()];
    for Stored { policy, sandbox, .. } in &grants {
        rows.extend(policy.rules.iter().map(|rule| {
            let state = match rule.is_expired(now) {
                true => styled(DIM, "expired"),
                false => styled(GREEN, "active"),
            };
            vec![
                plain(&policy.id),
                plain(sandbox),
                plain(destination(rule)),
                rule.max_sent.map_or(plain("-"), |bytes| plain(Quantity(bytes))),
                rule.until.map_or(plain("never"), plain),
                state,
            ]
        }));
    }
    output::print(&output::table(&rows)).map(drop)
}

/// Somebody may have edited the rule, so it can have several of each part, or none.
fn destination(rule: &Rule) -> String {
    let join = |items: Vec<String>| if items.is_empty() { "any".into() } else { items.join(",") };
    let ranges = rule.cidrs.iter().map(|range| match range.addr() {
        _ if range.prefix_len() < range.max_prefix_len() => range.to_string(),
        address if address.is_ipv6() => format!("[{address}]"),
        address => address.to_string(),
    });
    let hosts = join(rule.hosts.iter().map(ToString::to_string).chain(ranges).collect());
    let ports = join(rule.ports.iter().map(ToString::to_string).collect());
    format!("{} {hosts}:{ports}", join(rule.protocols.iter().map(ToString::to_string).collect()))
}

pub(super) async fn prune(store: &Store, namespace: Option<&str>, dry_run: bool) -> Result<()> {
    let (mut grants, now) = (store.list(namespace).await?, Timestamp::now());
    grants.retain(|grant| is_expired(grant, now));
    if grants.is_empty() {
        output::say("note", "no grant has expired");
    }
    let mut failures = 0;
    for grant in &grants {
        let outcome = match dry_run {
            true => Ok("would remove"),
            false => store.remove(grant).await.map(|()| "removed"),
        };
        match outcome {
            Ok(done) => drop(output::print(&format!("{done} {}\n", plain(&grant.policy.id)))?),
            Err(error) => {
                failures += 1;
                output::say("error", format!("{error:#}"));
            }
        }
    }
    anyhow::ensure!(failures == 0, "{failures} of {} expired grants remain", grants.len());
    Ok(())
}
