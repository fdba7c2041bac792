//! Looks the same names up through the resolvers of glibc, musl, Go and c-ares.

use std::net::IpAddr;

use anyhow::{Result, ensure};
use culvert_tests::network::is_synthetic;
use culvert_tests::{Lab, Output, run};

use super::table::Difference;

/// Each name, and what is true of it in the terms of the table.
const NAMES: [(&str, &str); 11] = [
    ("origin.test", "other name"),
    ("ORIGIN.test.", "other name"),
    ("db", "other name"),
    ("missing.test", "other name"),
    ("broken.test", "other name"),
    ("banned.test", "denied name"),
    ("real.test", "dns.resolve"),
    ("absent.example.com", "absent name under dns.resolve"),
    ("localhost", "/etc/hosts"),
    ("203.0.113.10", "address"),
    ("2001:db8::a", "address"),
];

const BUILD: &str = r#"umask 022; cd "$0"
    gcc -o glibc lookup.c
    gcc -o c-ares -DARES lookup.c -lcares
    musl-gcc -static -o musl lookup.c
    GOCACHE="$0/go-cache" go build -ldflags=-w -o go lookup.go"#;

pub const ALL: [&str; 4] = ["glibc", "musl", "go", "c-ares"];

/// Builds a program for each of [`ALL`] in `/shared`, which looks its arguments up.
pub fn build(lab: &Lab) -> Result<()> {
    lab.share("lookup.c", include_str!("../kernel/programs/lookup.c"))?;
    lab.share("lookup.go", include_str!("../kernel/programs/lookup.go"))?;
    run(lab.on_node("sh")?.args(["-ec", BUILD]).arg(lab.shared()))?.success().map(drop)
}

pub(super) fn compare(
    lab: &Lab,
    run: impl Fn(usize, &[&str]) -> Result<Output>,
) -> Result<Vec<Difference>> {
    build(lab)?;
    let mut differences = Vec::new();
    for resolver in ALL {
        let (without, with) =
            (look_up(|line| run(0, line), resolver)?, look_up(|line| run(1, line), resolver)?);
        for (((name, fact), without), with) in NAMES.into_iter().zip(without).zip(with) {
            if without != with {
                let (facts, history) = (vec![resolver, fact], name.into());
                differences.push(Difference { facts, call: "getaddrinfo", without, with, history });
            }
        }
    }
    Ok(differences)
}

/// One result for each name. Addresses keep the order that the resolver gave them.
fn look_up(run: impl Fn(&[&str]) -> Result<Output>, resolver: &str) -> Result<Vec<String>> {
    let program = format!("/shared/{resolver}");
    let command = [&["env", "GODEBUG=netdns=go", &program][..], &NAMES.map(|(name, _)| name)];
    let output = run(&command.concat())?.success()?;
    let describe = |word| match str::parse::<IpAddr>(word) {
        Ok(address) if is_synthetic(address) => "synthetic",
        Ok(address) if address.is_loopback() => word,
        Ok(IpAddr::V4(_)) => "IPv4",
        Ok(IpAddr::V6(_)) => "IPv6",
        Err(_) => word,
    };
    let words = |line| str::split_whitespace(line).map(describe).collect::<Vec<_>>().join(" ");
    let results: Vec<_> = output.lines().map(words).collect();
    ensure!(results.len() == NAMES.len(), "{resolver} printed {output:?}");
    Ok(results)
}
