//! Where a redirected connection goes, now that its name is known. Pure.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::model::HostUid;
use crate::policy::{Action, Protocol, Query, Rule};
use crate::serve::sandbox::View;

pub const DENIED: &str = "a deny rule matches";
pub const QUARANTINED: &str = "the sandbox is quarantined";
pub const NOT_REDIRECTED: &str = "no rule allows it, and proxy.redirect is false";
pub const UNNAMED: &str = "this synthetic address stands for no name";

/// What the workload dialled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub address: SocketAddr,
    pub name: Option<Arc<str>>,
    /// The address only stands for the name.
    pub synthetic: bool,
}

impl Target {
    /// The `host:port` of a CONNECT line.
    pub fn authority(&self) -> String {
        match &self.name {
            Some(name) => format!("{name}:{}", self.address.port()),
            None => self.address.to_string(),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    Proxy,
    Direct(Arc<Rule>),
    Deny(Option<Arc<Rule>>, &'static str),
}

pub fn choose(view: &View, target: &Target, uid: HostUid) -> Route {
    if view.quarantined {
        return Route::Deny(None, QUARANTINED);
    }
    if target.synthetic && target.name.is_none() {
        return Route::Deny(None, UNNAMED);
    }
    let query = Query {
        address: (!target.synthetic).then_some(target.address.ip()),
        name: target.name.as_deref(),
        port: target.address.port(),
        protocol: Protocol::Tcp,
        uid: view.caller(uid),
    };
    match view.rules.index.decide(&query) {
        Some(rule) if rule.action == Action::Deny => Route::Deny(Some(Arc::clone(rule)), DENIED),
        Some(rule) => Route::Direct(Arc::clone(rule)),
        None if view.rules.effective.proxy.redirect => Route::Proxy,
        None => Route::Deny(None, NOT_REDIRECTED),
    }
}
