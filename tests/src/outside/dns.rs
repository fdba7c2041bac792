//! The name server, and questions to ask of it or of the agent.
//!
//! | Name | Answer |
//! | --- | --- |
//! | `other.test`, `public.test`, and names below them | that host |
//! | `loopback.test` | the loopback addresses |
//! | `broken.test` | SERVFAIL |
//! | `missing.test` | NXDOMAIN |
//! | any other name under `.test`, and `db.team.svc.cluster.local` | the origin |
//! | anything else | NXDOMAIN |
//!
//! Each name that exists also has the TXT record [`TEXT`]. A test can [publish](super::Outside::publish)
//! other answers.

use std::io::{Read, Write};
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use simple_dns::rdata::{CNAME, RData, TXT};
use simple_dns::{CLASS, Name, Packet, PacketFlag, QTYPE, Question, ResourceRecord};
pub use simple_dns::{RCODE, TYPE};

use super::server::Servers;
use super::{Records, lock};
use crate::network::{Host, LOOPBACK, ORIGIN, OTHER, PUBLIC, RESOLVER};

pub const TEXT: &str = "from the real name server";

#[derive(Clone, Debug)]
pub enum Published {
    /// These addresses, with this TTL.
    Addresses(Vec<IpAddr>, u32),
    /// A CNAME record, followed by the addresses that are published for its target.
    Alias(&'static str),
    Failure,
}

/// A recursive query for the given labels, which may hold any bytes.
pub fn query<'a>(id: u16, labels: impl IntoIterator<Item = &'a str>, kind: TYPE) -> Vec<u8> {
    let mut message = [id, 0x0100, 1, 0, 0, 0].map(u16::to_be_bytes).concat();
    for label in labels.into_iter().chain([""]) {
        message.push(label.len() as u8);
        message.extend(label.bytes());
    }
    message.extend([kind.into(), 1].map(u16::to_be_bytes).concat());
    message
}

/// A message as it is sent over TCP.
pub fn framed(message: &[u8]) -> Vec<u8> {
    [&(message.len() as u16).to_be_bytes(), message].concat()
}

/// What a test needs of a reply.
#[derive(Debug)]
pub struct Reply {
    pub id: u16,
    pub code: RCODE,
    /// The question's name, as the reply spells it.
    pub name: String,
    pub records: usize,
    pub addresses: Vec<IpAddr>,
}

impl Reply {
    pub fn parse(message: &[u8]) -> Result<Self> {
        let packet = Packet::parse(message)?;
        anyhow::ensure!(packet.has_flags(PacketFlag::RESPONSE), "not a response: {packet:?}");
        let address = |record: &ResourceRecord| match &record.rdata {
            RData::A(a) => Some(IpAddr::V4(a.address.into())),
            RData::AAAA(aaaa) => Some(IpAddr::V6(aaaa.address.into())),
            _ => None,
        };
        Ok(Self {
            id: packet.id(),
            code: packet.rcode(),
            name: packet.questions.iter().map(|question| question.qname.to_string()).collect(),
            records: packet.answers.len(),
            addresses: packet.answers.iter().filter_map(address).collect(),
        })
    }
}

pub(super) fn serve(servers: &Servers, records: &Arc<Records>) -> Result<()> {
    for address in [RESOLVER.v4(53), RESOLVER.v6(53)] {
        let records = Arc::clone(records);
        servers.udp(address, move |query, _| answer(query, &records).ok())?;
    }
    let records = Arc::clone(records);
    servers.tcp(53, move |mut stream| {
        loop {
            let mut length = [0; 2];
            stream.read_exact(&mut length)?;
            let mut query = vec![0; u16::from_be_bytes(length).into()];
            stream.read_exact(&mut query)?;
            stream.write_all(&framed(&answer(&query, &records)?))?;
        }
    })
}

fn answer(query: &[u8], records: &Records) -> Result<Vec<u8>> {
    let query = Packet::parse(query)?;
    let mut reply = Packet::new_reply(query.id());
    reply.set_flags(PacketFlag::RECURSION_DESIRED | PacketFlag::RECURSION_AVAILABLE);
    for question in query.questions {
        lock(&records.questions).push(question.qname.to_string().to_lowercase());
        let found = published(&question.qname, question.qtype, records);
        match found
            .unwrap_or_else(|| Ok(Vec::from_iter(record(&question, look_up(&question.qname)?))))
        {
            Ok(answers) => reply.answers.extend(answers),
            Err(code) => *reply.rcode_mut() = code,
        }
        reply.questions.push(question);
    }
    Ok(reply.build_bytes_vec_compressed()?)
}

fn published<'a>(
    name: &Name<'a>,
    kind: QTYPE,
    records: &Records,
) -> Option<Result<Vec<ResourceRecord<'a>>, RCODE>> {
    let record = |ttl, data| ResourceRecord::new(name.clone(), CLASS::IN, ttl, data);
    let answer = lock(&records.published).get(&name.to_string().to_lowercase())?.clone();
    Some(match answer {
        Published::Addresses(addresses, ttl) => {
            let data = addresses.into_iter().filter_map(|address| match (address, kind) {
                (IpAddr::V4(v4), QTYPE::TYPE(TYPE::A)) => Some(RData::A(v4.into())),
                (IpAddr::V6(v6), QTYPE::TYPE(TYPE::AAAA)) => Some(RData::AAAA(v6.into())),
                _ => None,
            });
            Ok(data.map(|data| record(ttl, data)).collect())
        }
        Published::Alias(target) => {
            let target = Name::new_unchecked(target);
            let alias = record(60, RData::CNAME(CNAME(target.clone())));
            published(&target, kind, records)?.map(|rest| [vec![alias], rest].concat())
        }
        Published::Failure => Err(RCODE::ServerFailure),
    })
}

fn look_up(name: &Name) -> Result<Host, RCODE> {
    match name.to_string().to_lowercase().split('.').collect::<Vec<_>>()[..] {
        [.., "other", "test"] => Ok(OTHER),
        [.., "public", "test"] => Ok(PUBLIC),
        ["loopback", "test"] => Ok(LOOPBACK),
        ["broken", "test"] => Err(RCODE::ServerFailure),
        ["missing", "test"] => Err(RCODE::NameError),
        [.., "test"] | ["db", "team", "svc", "cluster", "local"] => Ok(ORIGIN),
        _ => Err(RCODE::NameError),
    }
}

fn record<'a>(question: &Question<'a>, host: Host) -> Option<ResourceRecord<'a>> {
    let data = match question.qtype {
        QTYPE::TYPE(TYPE::A) => RData::A(host.v4.into()),
        QTYPE::TYPE(TYPE::AAAA) => RData::AAAA(host.v6.into()),
        QTYPE::TYPE(TYPE::TXT) => RData::TXT(TXT::new().with_string(TEXT).ok()?),
        _ => return None,
    };
    Some(ResourceRecord::new(question.qname.clone(), CLASS::IN, 60, data))
}
