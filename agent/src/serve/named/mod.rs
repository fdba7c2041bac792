//! The agent's part in rules by name. It sees none of their connections' bytes.
//!
//! It looks up the real addresses of a name that a rule allows ([`resolve`](mod@resolve)), and gives
//! the kernel an [`entry`] for each address that stands for the name, within the sandbox's [`table`].
//! [`flows`] reports the connections that then go direct, and judges them when the rules change.

mod entry;
mod firewall;
mod flows;
mod resolve;
mod table;

pub(crate) use entry::{offer, offer_all, offer_resolved, rewrite};
pub(crate) use firewall::check_firewall;
pub(crate) use flows::judge_open;
pub(super) use flows::{abort, name, on_record};
pub(crate) use resolve::{Resolved, last_addresses, refresh, refresh_on_use, resolve};
pub(crate) use table::{Shares, Table};
