//! What becomes of a connection, worked out from the compiled rules. It looks nothing up, and dials
//! nothing.

mod destination;
mod judge;
pub mod suggest;
mod words;

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use destination::{Destination, Host};
pub use judge::{Cause, Dial, Ruling, Scene};
pub use words::reason;

use crate::model::{Caller, ContainerUid, HostUid, Subject};
use crate::policy::{Mode, Protocol};
use crate::serve::dns::Names;
use crate::serve::sandbox::View;
use crate::telemetry::events::{Event, RuleName};

/// A user whom no map holds, and so no rule names.
pub const NOBODY: HostUid = HostUid(u32::MAX);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub destination: Destination,
    pub protocol: Protocol,
    pub uid: Option<ContainerUid>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// It goes through the proxy, which has the last word
    Proxy,
    /// It goes direct
    Allow,
    /// It is refused
    Deny,
    /// It stays in the sandbox, or is for the proxy itself
    Local,
    /// The agent answers it
    Dns,
    /// No policy selects the sandbox
    Unselected,
}

/// What `culvert explain --json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explanation {
    pub sandbox: Subject,
    pub name: Option<Arc<str>>,
    pub address: Option<IpAddr>,
    pub port: u16,
    pub protocol: Protocol,
    pub uid: Option<ContainerUid>,
    pub verdict: Outcome,
    /// The verdict is what enforcement would do. For now nothing is stopped.
    pub audit: bool,
    pub reason: String,
    pub policies: Vec<Arc<str>>,
    pub rule: Option<RuleName>,
    /// What to change, for a connection that does not go direct.
    pub remedy: Option<String>,
    pub notes: Vec<String>,
    /// The sandbox's latest real attempt at this destination.
    pub last: Option<Event>,
}

impl Explanation {
    pub fn unselected(sandbox: Subject, question: &Question) -> Self {
        let Destination { host, port } = &question.destination;
        Self {
            sandbox,
            name: host.name().cloned(),
            address: host.address(),
            port: *port,
            protocol: question.protocol,
            uid: question.uid,
            verdict: Outcome::Unselected,
            audit: false,
            reason: "no policy selects this sandbox, so its traffic is left alone".into(),
            policies: Vec::new(),
            rule: None,
            remedy: None,
            notes: Vec::new(),
            last: None,
        }
    }

    /// `names` is the table of a running sandbox, and `usual` the user to assume if none is given.
    pub fn new(scene: &Scene, names: Option<&Names>, usual: HostUid, question: &Question) -> Self {
        let (view, blank) = (scene.view, Self::unselected((*scene.view.subject).clone(), question));
        let effective = &view.rules.effective;
        let audit = effective.mode == Mode::Audit;
        let mut dial = Dial {
            name: blank.name.clone(),
            address: blank.address,
            port: blank.port,
            protocol: blank.protocol,
            uid: question.uid.map_or(usual, |uid| on_host(view, uid)),
        };
        let ruling = match &question.destination.host {
            Host::Name(name) => {
                dial.address = names.and_then(|names| names.real_address(name, audit));
                scene.by_name(&dial)
            }
            Host::Address(address) => {
                dial.name = names.and_then(|names| names.peek(*address));
                scene.by_address(&dial)
            }
        };
        let assumed = if let Caller::Uid(uid) = view.caller(dial.uid) { Some(uid) } else { None };
        Self {
            uid: question.uid.or(assumed),
            verdict: ruling.outcome(),
            audit,
            reason: reason(scene, &ruling),
            policies: effective.policies.clone(),
            rule: ruling.rule.as_ref().map(Into::into),
            remedy: words::remedy(scene, &dial, &ruling),
            notes: words::notes(scene, &dial, &ruling, question.uid.is_some()),
            name: dial.name,
            address: dial.address,
            ..blank
        }
    }
}

/// The UID that the hooks see for one of the sandbox's users.
pub fn on_host(view: &View, uid: ContainerUid) -> HostUid {
    let found = view.uid_map.iter().flat_map(|map| map.ranges()).find_map(|range| {
        let offset = uid.0.checked_sub(range.container).filter(|offset| *offset < range.count)?;
        range.host.checked_add(offset)
    });
    found.map_or(NOBODY, HostUid)
}
