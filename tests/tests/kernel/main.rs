//! Enforcement, tested on the real kernel with real programs. These tests need root.
//!
//! A test that something is stopped first shows that it gets through before the agent starts.

mod addresses;
mod audit;
mod budgets;
mod ceilings;
mod chaos;
mod clients;
mod compatibility;
mod confirm;
mod datagrams;
mod diagnostics;
#[path = "../differential/mod.rs"]
mod differential;
mod event_ids;
mod events;
mod exemption;
mod expiry;
mod explain;
#[path = "../fence/mod.rs"]
mod fence;
mod floods;
mod grants;
mod guard;
mod handover;
mod hook;
mod hosts_file;
mod hosts_rules;
mod identity;
mod known_names;
mod lab;
mod lifecycle;
mod monitoring;
mod mount_bpffs;
mod names;
mod outages;
mod prerequisites;
mod protocols;
mod proxy_faults;
mod real_names;
mod reload;
mod repairs;
mod reporting;
mod rules;
mod run;
mod shared_proxy;
mod sidecar_firewall;
mod sockets;
mod source_routing;
mod special_names;
mod streams;
mod support;
mod tls;
mod tunnels;
mod uncarried;

use guard::fenced::Guest;
