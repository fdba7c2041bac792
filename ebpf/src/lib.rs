//! The types and the decision that the kernel programs and the agent share.
//!
//! Most of these types are stored in pinned maps, which outlive the agent. A change to the layout
//! or the meaning of one needs a new [`FORMAT`] and a migration.
#![no_std]

mod address;
mod config;
mod counters;
mod decision;
mod dns;
mod event;
mod flow;
mod gateway;
mod guard;
mod hello;
mod hello_check;
mod limits;
mod names;
mod rules;
mod shared_proxy;
mod tunnel;

pub use address::{Address, Endpoint, Port};
pub use config::*;
pub use counters::{Counter, Counters};
pub use decision::{Lookup, Reason, Stage, Verdict, decide, is_past};
pub use dns::*;
pub use event::*;
pub use flow::*;
pub use gateway::*;
pub use guard::*;
pub use hello::*;
pub use hello_check::*;
pub use limits::*;
pub use names::*;
pub use rules::*;
pub use shared_proxy::*;
pub use tunnel::*;

/// The version of the pinned maps and links.
pub const FORMAT: u32 = 1;

/// How many sandboxes one node can hold.
pub const MAX_SANDBOXES: usize = 4096;

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// A process with no capabilities asks whether its sandbox is enforced by connecting a UDP socket to
/// [`gate::ADDRESS`], port [`gate::ASK`]. The connect hook answers by rewriting the port, which
/// `getpeername` then shows. No packet is sent.
pub mod gate {
    pub const ADDRESS: core::net::Ipv4Addr = core::net::Ipv4Addr::new(127, 67, 86, 84);
    pub const ASK: u16 = 1;
    pub const PENDING: u16 = 2;
    pub const ENFORCING: u16 = 3;
    pub const AUDITING: u16 = 4;
}

// `Pod` rules out padding. These fail if a size changes, which needs a new `FORMAT`.
const _: () = {
    assert!(size_of::<Config>() == 1200);
    assert!(size_of::<Flow>() == 156);
    assert!(size_of::<InterfaceKey>() == 16);
    assert!(size_of::<Gateway>() == 56);
    assert!(size_of::<GatewayKey>() == 20);
    assert!(size_of::<GatewayFlow>() == 424);
    assert!(size_of::<GatewayTunnel>() == 448);
    assert!(size_of::<TrackKey>() == 56);
    assert!(size_of::<Unaccounted>() == 56);
    assert!(size_of::<Dial>() == 44);
    assert!(size_of::<DialKey>() == 32);
    assert!(size_of::<AddressKey>() == 28);
    assert!(size_of::<PortKey>() == 20);
    assert!(size_of::<ExactKey>() == 24);
    assert!(size_of::<Exact>() == 8);
    assert!(size_of::<Counters>() == 384);
    assert!(size_of::<DnsKey>() == 264);
    assert!(size_of::<DnsEntry>() == 176);
    assert!(size_of::<DnsSocket>() == 32);
    assert!(size_of::<Event>() == 96);
    assert!(size_of::<Abort>() == 64);
    assert!(size_of::<HostKey>() == 24);
    assert!(size_of::<Host>() == 152);
    assert!(size_of::<Name>() == 944);
    assert!(size_of::<NamedFlow>() == 312);
    assert!(size_of::<Approval>() == 16);
    assert!(size_of::<RuleKey>() == 8);
    assert!(size_of::<RuleLimits>() == 24);
    assert!(size_of::<BudgetKey>() == 16);
    assert!(size_of::<Budget>() == 24);
    assert!(size_of::<AuditKey>() == 40);
    assert!(size_of::<Tunnel>() == 328);
    assert!(size_of::<BadAnswer>() == 1368);
    assert!(size_of::<ProxyEnd>() == 8);
    assert!(size_of::<SynAck>() == 68);
    assert!(size_of::<HelloApproval>() == 296);
    assert!(size_of::<HelloCheck>() == 624 + size_of::<NamedFlow>());
    assert!(size_of::<SharedProxy>() == 800);
    assert!(size_of::<Request>() == 784);
    assert!(size_of::<SegmentKey>() == 16);
};
