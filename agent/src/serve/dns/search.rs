//! Tells the name that a program asked for from its resolver's search-path expansions. It does no
//! I/O.
//!
//! Every name gets a synthetic address, so without this a resolver would accept its first
//! candidate. A name's shape is not enough: `example.com.svc.cluster.local` looks like a Service in
//! the namespace `com`. But a resolver walks its path in order, so the first candidate reveals the
//! stem, the name that the other candidates are made from.
//!
//! Refusing too many names is safe. The resolver then asks for the stem itself, and the proxy,
//! which has the same search path, looks that up just as it would for a cooperative client.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::decide::is_reserved;
use crate::model::{DnsPolicy, PodDns};

const STEM_LIFETIME: Duration = Duration::from_nanos(culvert_ebpf::STEM_LIFETIME);
const MAX_STEMS: usize = 256;

/// Last labels that are assumed to be a top-level domain and not a namespace, if nothing else
/// tells.
const TOP_LEVEL: [&str; 7] = ["com", "org", "net", "io", "edu", "gov", "local"];

/// From `resolv.conf`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SearchPath {
    /// Lower case, with no trailing dot.
    pub domains: Vec<String>,
    /// A name with fewer dots is expanded before it is tried as it is.
    pub ndots: usize,
}

impl SearchPath {
    /// Takes the domains as `resolv.conf` has them.
    pub(super) fn new<'a>(domains: impl Iterator<Item = &'a String>, ndots: usize) -> Self {
        let domains = domains.take(32).map(|domain| domain.trim_matches('.').to_ascii_lowercase());
        Self { domains: domains.filter(|domain| !domain.is_empty()).collect(), ndots }
    }

    /// The path that the kubelet gives a pod in `namespace`, if it gave the agent this one.
    pub(super) fn for_pod(&self, namespace: &str, dns: &PodDns) -> Self {
        let services = self.domains.iter().position(|domain| domain.starts_with("svc."));
        let cluster = services.map_or("cluster.local", |at| &self.domains[at]["svc.".len()..]);
        let nodes = self.domains.iter().skip(services.map_or(0, |at| at + 2)).cloned();
        let (mut domains, ndots): (Vec<_>, _) = match dns.policy {
            DnsPolicy::ClusterFirst => {
                let starts = [&format!("{namespace}.svc."), "svc.", ""];
                (starts.iter().map(|start| format!("{start}{cluster}")).chain(nodes).collect(), 5)
            }
            DnsPolicy::Default => (nodes.collect(), 1),
            DnsPolicy::None => (Vec::new(), 1),
        };
        for domain in &dns.searches {
            if !domains.contains(domain) {
                domains.push(domain.clone());
            }
        }
        Self::new(domains.iter(), dns.ndots.unwrap_or(ndots))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Meaning<'a> {
    Name(&'a str),
    Expansion,
}

/// The stems of the latest expansions.
#[derive(Debug, Default)]
pub struct Stems(VecDeque<(Box<str>, Instant)>);

impl Stems {
    pub fn has(&self, stem: &str, now: Instant) -> bool {
        let mut recent =
            self.0.iter().rev().take_while(|(_, at)| now.duration_since(*at) < STEM_LIFETIME);
        recent.any(|(known, _)| **known == *stem)
    }

    pub fn add(&mut self, stem: &str, now: Instant) {
        if self.0.len() == MAX_STEMS {
            self.0.pop_front();
        }
        self.0.push_back((stem.into(), now));
    }
}

fn stem_of<'a>(name: &'a str, domain: &str) -> Option<&'a str> {
    name.strip_suffix(domain)?.strip_suffix('.')
}

fn dots(name: &str) -> usize {
    name.matches('.').count()
}

/// Whether a stem is like `_http._tcp.web`, which names the SRV record of a Service's port.
fn is_service_port(stem: &str) -> bool {
    dots(stem) == 2 && stem.split('.').take(2).all(|label| label.starts_with('_'))
}

impl SearchPath {
    /// Finds the longest search domain that ends `name`. Returns its position in the path, and the
    /// stem.
    fn split<'a>(&self, name: &'a str) -> Option<(usize, &'a str)> {
        let stems = self.domains.iter().enumerate();
        let stems = stems.filter_map(|(position, domain)| Some((position, stem_of(name, domain)?)));
        stems.min_by_key(|(_, stem)| stem.len())
    }

    /// Whether a domain is the cluster's own, such as `cluster.local`, or lies within it.
    fn is_in_cluster(&self, domain: &str) -> bool {
        let mut clusters = self.domains.iter().filter_map(|known| known.strip_prefix("svc."));
        clusters.any(|cluster| domain == cluster || stem_of(domain, cluster).is_some())
    }

    /// What comes before the search domain that ends `name`.
    pub(super) fn stem<'a>(&self, name: &'a str) -> Option<&'a str> {
        self.split(name).map(|(_, stem)| stem)
    }

    /// Returns what a name means, and the stem that the question reveals, if any. `is_recent` tells
    /// whether the name itself, or its stem, was revealed just before.
    pub fn read<'a>(
        &self,
        name: &'a str,
        is_recent: impl Fn(&str) -> bool,
    ) -> (Meaning<'a>, Option<&'a str>) {
        let Some((position, stem)) = self.split(name) else {
            // A reserved name will be refused, so the resolver may go on to its expansions.
            return (Meaning::Name(name), is_reserved(name).then_some(name));
        };
        // Its own expansions came first, so this is the name as the program gave it.
        if is_recent(name) {
            return (Meaning::Name(name), None);
        }
        let domain = &self.domains[position];
        let in_cluster = self.is_in_cluster(domain);
        if dots(stem) >= self.ndots {
            // The resolver tried the stem first, and it was refused. That happens to the pod name
            // `web-0.db.team.svc.cluster.local`, which looks just like an expansion of `web-0.db`.
            // Its own first expansion is therefore answered as the pod's name.
            let is_pod =
                self.split(stem).is_some_and(|(position, pod)| position == 0 && dots(pod) == 1);
            let meaning = match (in_cluster, is_pod && position == 0) {
                (true, true) => Meaning::Name(stem),
                (true, false) => Meaning::Expansion,
                (false, _) if is_recent(stem) => Meaning::Expansion,
                (false, _) => Meaning::Name(name),
            };
            return (meaning, None);
        }
        let ending = stem.rsplit('.').next().unwrap_or(stem);
        let fresh = !is_recent(stem) && !TOP_LEVEL.contains(&ending);
        let meant = if domain.starts_with("svc.") {
            fresh && (1..=2).contains(&dots(stem))
        } else if position == 0 {
            dots(stem) == 0 || is_service_port(stem)
        } else if in_cluster {
            fresh && ending == "pod" && dots(stem) == 2
        } else {
            fresh
        };
        if meant {
            return (Meaning::Name(name), None);
        }
        (Meaning::Expansion, (position == 0).then_some(stem))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pods_default_path_has_its_namespace_the_clusters_domain_and_the_nodes() {
        let path = |agents: &str| {
            let domains = agents.split_whitespace().map(String::from).collect();
            SearchPath { domains, ndots: 1 }.for_pod("team", &PodDns::default()).domains.join(" ")
        };
        assert_eq!(path("culvert.svc.k8s svc.k8s k8s lan"), "team.svc.k8s svc.k8s k8s lan");
        assert_eq!(path("lan"), "team.svc.cluster.local svc.cluster.local cluster.local lan");
    }

    #[test]
    fn a_pods_dns_policy_and_config_change_its_path() {
        let agents = path(&["culvert.svc.k8s", "svc.k8s", "k8s", "lan"], 5);
        let pods = |policy, ndots| {
            let searches = ["lan", "Corp.Example."].map(String::from).into();
            agents.for_pod("team", &PodDns { policy, searches, ndots, ..PodDns::default() })
        };
        let all = ["team.svc.k8s", "svc.k8s", "k8s", "lan", "corp.example"];
        assert_eq!(pods(DnsPolicy::ClusterFirst, Some(2)), path(&all, 2));
        assert_eq!(pods(DnsPolicy::Default, None), path(&all[3..], 1));
        let alone = PodDns { policy: DnsPolicy::None, ..PodDns::default() };
        assert_eq!(agents.for_pod("team", &alone), path(&[], 1));
    }

    const POD: [&str; 4] =
        ["team.svc.cluster.local", "svc.cluster.local", "cluster.local", "ec2.internal"];

    fn path(domains: &[&str], ndots: usize) -> SearchPath {
        SearchPath { domains: domains.iter().map(|domain| (*domain).into()).collect(), ndots }
    }

    /// What the proxy is asked for when a program looks `name` up as glibc does.
    fn reached(path: &SearchPath, name: &str) -> String {
        let mut tries: Vec<_> = path.domains.iter().map(|end| format!("{name}.{end}")).collect();
        tries.insert(if dots(name) >= path.ndots { 0 } else { tries.len() }, name.into());
        let mut stems = Stems::default();
        let mut ask = |name| {
            let (meaning, revealed) = path.read(name, |stem| stems.has(stem, Instant::now()));
            revealed.inspect(|stem| stems.add(stem, Instant::now()));
            if let Meaning::Name(found) = meaning { Some(found.to_owned()) } else { None }
        };
        tries.iter().find_map(|name| ask(name)).unwrap()
    }

    #[test]
    fn outside_names_reach_the_proxy_as_they_were_given() {
        for name in ["example.com", "api.example.com", "inference.local", "a.dev", "a.b.c.d.e.test"]
        {
            assert_eq!(reached(&path(&POD, 5), name), name);
        }
    }

    #[test]
    fn every_form_of_a_service_reaches_it() {
        for name in ["db", "db.team", "db.team.svc", "db.team.svc.cluster.local"] {
            assert_eq!(reached(&path(&POD, 5), name), "db.team.svc.cluster.local", "{name}");
        }
    }

    #[test]
    fn full_names_in_other_namespaces_and_of_single_pods_are_kept() {
        for start in ["db.other", "db.com", "web-0.db.other", "web-0.db.team"] {
            let name = format!("{start}.svc.cluster.local");
            assert_eq!(reached(&path(&POD, 5), &name), name);
        }
    }

    #[test]
    fn an_expansion_is_recognised_without_earlier_questions() {
        for name in ["api.example.com.team.svc", "example.com.svc", "example.com"] {
            let name = format!("{name}.cluster.local");
            let (meaning, _) = path(&POD, 5).read(&name, |_| false);
            assert_eq!(meaning, Meaning::Expansion, "{name}");
        }
    }

    #[test]
    fn a_plain_search_domain_completes_only_short_names() {
        let corporate = path(&["corp.example"], 1);
        assert_eq!(reached(&corporate, "wiki"), "wiki.corp.example");
        assert_eq!(reached(&corporate, "a.b.corp.example"), "a.b.corp.example");
        assert_eq!(reached(&corporate, "example.com"), "example.com");
    }
}
