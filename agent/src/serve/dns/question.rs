//! Parses and validates a sandbox's DNS question, and builds replies to it. It does no I/O.

use std::net::{IpAddr, Ipv4Addr};

use culvert_ebpf::{MAX_DNS_REPLY, OPT_RECORD};
use hickory_proto::op::{Edns, Message, MessageType, Metadata, OpCode, Query, ResponseCode};
use hickory_proto::rr::{DNSClass, Name, RData, Record};

/// A synthetic address never changes, so the TTL only bounds how long clients miss a policy change.
pub(super) const TTL: u32 = 30;
/// The largest UDP reply, which fits any path.
pub const MAX_UDP: u16 = MAX_DNS_REPLY;
const HEADER: usize = 12;

#[derive(Debug)]
pub struct Question {
    metadata: Metadata,
    pub query: Query,
    /// The UDP payload size that the client accepts, if it uses EDNS.
    edns: Option<u16>,
}

/// Why a message is not a question, and the error reply to it if it can have one.
#[derive(Debug)]
pub struct Malformed {
    pub reason: &'static str,
    pub reply: Option<Vec<u8>>,
}

impl Question {
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let silent = |reason| Malformed { reason, reply: None };
        let header = bytes.first_chunk::<HEADER>().ok_or(silent("it is shorter than a header"))?;
        if header[2] & 0x80 != 0 {
            return Err(silent("it is a response"));
        }
        let error = |reason, code: ResponseCode| {
            let mut reply = vec![header[0], header[1], 0x80 | header[2] & 0x79, code.low()];
            reply.resize(HEADER, 0);
            Malformed { reason, reply: Some(reply) }
        };
        // The counts are checked first, so that the parser never allocates for ones that a sandbox
        // made up.
        if !matches!(header[4..], [0, 1, 0, 0, 0, 0, 0, 0..=2]) {
            return Err(error("it does not hold exactly one question", ResponseCode::FormErr));
        }
        let unreadable = || error("it cannot be parsed", ResponseCode::FormErr);
        let mut message = Message::from_vec(bytes).map_err(|_| unreadable())?;
        let query = message.queries.pop().ok_or_else(unreadable)?;
        if message.metadata.op_code != OpCode::Query || query.query_class != DNSClass::IN {
            return Err(error("it is not a query of class IN", ResponseCode::NotImp));
        }
        let edns = message.edns.map(|edns| edns.max_payload());
        Ok(Self { metadata: message.metadata, query, edns })
    }

    pub(crate) fn record(&self, data: RData) -> Record {
        Record::from_rdata(self.query.name.clone(), TTL, data)
    }

    /// A reply with at most one record, for the name as it was asked.
    pub fn reply_with(&self, code: ResponseCode, data: Option<RData>, over_udp: bool) -> Vec<u8> {
        match data {
            None => self.short_reply(code, None),
            Some(RData::A(address)) => self.short_reply(code, Some(address.0.into())),
            Some(RData::AAAA(address)) => self.short_reply(code, Some(address.0.into())),
            Some(data) => self.reply(code, vec![self.record(data)], over_udp),
        }
    }

    /// Encodes a reply with no record, or with one address, as nearly all are. Such a reply is
    /// never too long for a client, and writing it by hand avoids the general encoder's name
    /// compression.
    fn short_reply(&self, code: ResponseCode, address: Option<IpAddr>) -> Vec<u8> {
        let Self { metadata, query, edns } = self;
        let flags = [0x80 | u8::from(metadata.recursion_desired), 0x80 | code.low()];
        let [answers, extras] = [address.is_some(), edns.is_some()].map(u8::from);
        let [high, low] = u16::from(query.query_type).to_be_bytes();
        let mut bytes = Vec::with_capacity(320);
        bytes.extend(metadata.id.to_be_bytes());
        bytes.extend([flags[0], flags[1], 0, 1, 0, answers, 0, 0, 0, extras]);
        for label in query.name.iter() {
            bytes.push(label.len() as u8);
            bytes.extend(label);
        }
        bytes.extend([0, high, low, 0, 1]);
        if let Some(address) = address {
            bytes.extend(address_record(address, TTL));
        }
        if edns.is_some() {
            bytes.extend(OPT_RECORD);
        }
        bytes
    }

    /// A reply that is truncated if it is too long for the client's UDP.
    pub fn reply(&self, code: ResponseCode, answers: Vec<Record>, over_udp: bool) -> Vec<u8> {
        let mut message = Message::new(self.metadata.id, MessageType::Response, OpCode::Query);
        message.metadata.recursion_desired = self.metadata.recursion_desired;
        message.metadata.recursion_available = true;
        message.metadata.response_code = code;
        message.queries = vec![self.query.clone()];
        message.answers = answers;
        if self.edns.is_some() {
            message.edns.insert(Edns::new()).set_max_payload(MAX_UDP);
        }
        let room = if over_udp { self.edns.unwrap_or(0).clamp(512, MAX_UDP) } else { u16::MAX };
        match message.to_vec() {
            Ok(bytes) if bytes.len() <= room.into() => return bytes,
            Ok(_) => message.metadata.truncation = true,
            Err(_) => message.metadata.response_code = ResponseCode::ServFail,
        }
        message.answers.clear();
        message.to_vec().unwrap_or_default()
    }
}

/// Encodes an A or AAAA record for the name in a reply's question.
pub(super) fn address_record(address: IpAddr, ttl: u32) -> Vec<u8> {
    let (kind, octets): (u8, &[u8]) = match address {
        IpAddr::V4(v4) => (1, &v4.octets()),
        IpAddr::V6(v6) => (28, &v6.octets()),
    };
    let start = [0xc0, HEADER as u8, 0, kind, 0, 1];
    [&start[..], &ttl.to_be_bytes(), &[0, octets.len() as u8], octets].concat()
}

/// A name in lower case, if it is safe to put in a CONNECT line.
///
/// A name that ends in a number is unsafe: a proxy would read `0x7f.1` as an address, which no
/// `deny` range would have been checked against.
pub fn host_name(name: &Name) -> Option<String> {
    let mut text = String::with_capacity(name.len());
    for label in name.iter() {
        if !label.iter().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')) {
            return None;
        }
        if !text.is_empty() {
            text.push('.');
        }
        text.extend(label.iter().map(|byte| char::from(byte.to_ascii_lowercase())));
    }
    let last = text.rsplit('.').next()?;
    let numeric = match last.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => last.bytes().all(|byte| byte.is_ascii_digit()),
    };
    (!numeric).then_some(text)
}

/// The address that a name under `in-addr.arpa` stands for.
pub(crate) fn reversed(name: &str) -> Option<Ipv4Addr> {
    let backwards: Ipv4Addr = name.strip_suffix(".in-addr.arpa")?.parse().ok()?;
    Some(backwards.to_bits().swap_bytes().into())
}

#[cfg(test)]
mod tests {
    use hickory_proto::rr::RecordType;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn name(labels: &[&[u8]]) -> Option<String> {
        host_name(&Name::from_labels(labels.iter().copied()).unwrap())
    }

    #[test]
    fn only_plain_host_names_are_kept() {
        assert_eq!(name(&[b"API", b"my_host", b"com"]).unwrap(), "api.my_host.com");
        for label in [&b"a\r\nb"[..], b"a b", b"a\0", b"a.b", b"a:1", b"a@b", b"\xc3\xa9"] {
            assert_eq!(name(&[label, b"com"]), None, "{label:?}");
        }
    }

    #[test]
    fn a_name_that_a_proxy_would_read_as_an_address_is_refused() {
        assert_eq!(name(&[b"10", b"0", b"0", b"1"]), None);
        assert_eq!(name(&[b"0X7F000001"]), None);
        assert_eq!(name(&[]), None);
        assert!(name(&[b"1", b"example", b"com"]).is_some());
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 4000,
            rng_seed: RngSeed::Fixed(53),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_short_reply_is_the_one_that_the_encoder_writes(
            labels in prop::collection::vec("[a-zA-Z0-9]{1,60}", 1..4),
            (id, recursive, edns) in any::<(u16, bool, bool)>(),
            address in any::<Option<std::net::IpAddr>>(),
        ) {
            let data = address.map(RData::from);
            let kind = data.as_ref().map_or(RecordType::HTTPS, RData::record_type);
            let mut message = Message::new(id, MessageType::Query, OpCode::Query);
            message.metadata.recursion_desired = recursive;
            message.queries.push(Query::query(Name::from_labels(labels.iter().map(String::as_bytes)).unwrap(), kind));
            message.edns = edns.then(Edns::new);
            let question = Question::parse(&message.to_vec().unwrap()).unwrap();
            let code = if recursive { ResponseCode::NoError } else { ResponseCode::NXDomain };
            let records = data.iter().map(|data| question.record(data.clone())).collect();
            prop_assert_eq!(question.reply_with(code, data, true), question.reply(code, records, true));
        }

        #[test]
        fn any_bytes_get_a_reply_with_their_id_or_none(
            label in prop::collection::vec(any::<u8>(), 0..70),
            damage in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..4),
        ) {
            let mut bytes = vec![7, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, label.len() as u8];
            bytes.extend(label.iter().chain(b"\x03com\0\0\x01\0\x01"));
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            let reply = match Question::parse(&bytes) {
                Ok(question) => {
                    let name = host_name(&question.query.name).unwrap_or_default();
                    prop_assert!(name.bytes().all(|byte| byte.is_ascii_graphic()));
                    Some(question.reply(ResponseCode::NoError, Vec::new(), true))
                }
                Err(malformed) => malformed.reply,
            };
            prop_assert!(reply.is_none_or(|reply| reply[..2] == bytes[..2] && reply[2] >= 0x80));
        }
    }
}
