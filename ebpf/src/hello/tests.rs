extern crate std;

use std::vec::Vec;
use std::{format, vec};

use super::*;

/// Puts a length of `width` bytes before `body`.
fn sized(width: usize, body: &[u8]) -> Vec<u8> {
    [&body.len().to_be_bytes()[size_of::<usize>() - width..], body].concat()
}

fn extension(kind: u16, body: &[u8]) -> Vec<u8> {
    [&kind.to_be_bytes()[..], &sized(2, body)].concat()
}

fn names(names: &[&str]) -> Vec<u8> {
    let entries = names.iter().map(|name| [vec![0], sized(2, name.as_bytes())].concat());
    extension(0, &sized(2, &entries.collect::<Vec<_>>().concat()))
}

/// A ClientHello that ends with `tail`, where its extensions belong.
fn message_with(tail: &[u8]) -> Vec<u8> {
    let (session, suites) = (sized(1, &[7; 32]), sized(2, &[0x13, 1]));
    let body = [&[3, 3][..], &[9; 32], &session, &suites, &sized(1, &[0]), tail].concat();
    [vec![1], sized(3, &body)].concat()
}

fn message(extensions: &[Vec<u8>]) -> Vec<u8> {
    message_with(&sized(2, &extensions.concat()))
}

fn records(message: &[u8], size: usize) -> Vec<u8> {
    message.chunks(size).flat_map(|part| [vec![22, 3, 1], sized(2, part)].concat()).collect()
}

fn parse(stream: &[u8]) -> HelloParser {
    let mut parser = HelloParser::zeroed();
    parser.parse(stream);
    parser
}

#[test]
fn a_name_is_found_in_lower_case_and_without_its_trailing_dot() {
    let longest = format!("{}.com", "a".repeat(249));
    for (sent, found) in [("API.Example.com.", "api.example.com"), (&longest, &longest)] {
        let parser = parse(&records(&message(&[names(&[sent])]), 999));
        assert_eq!((parser.is_complete(), parser.name()), (true, Some(found)));
    }
}

#[test]
fn a_hello_may_have_no_name() {
    for message in [message_with(&[]), message(&[]), message(&[extension(21, &[0; 9])])] {
        let parser = parse(&records(&message, 999));
        assert_eq!((parser.is_complete(), parser.name()), (true, None));
    }
}

#[test]
fn whatever_a_server_could_read_differently_is_malformed() {
    let (good, other) = (names(&["a.example.com"]), names(&["b.example.com"]));
    let mut messages = vec![
        message(&[good.clone(), other.clone()]),
        message(&[names(&["a.example.com", "b.example.com"])]),
        message(&[names(&[])]),
        message(&[extension(0, &[&good[4..], &[0]].concat())]),
        message(&[extension(0, &sized(2, &[vec![1], sized(2, b"a.example.com")].concat()))]),
        message(&[good.clone(), vec![0, 21, 0, 9, 0]]),
        message_with(&[sized(2, &good), other].concat()),
        [&[2], &message(&[])[1..]].concat(),
        message(&[good.clone(), extension(21, &[0; 65_440])]),
    ];
    let long = "a".repeat(255);
    let bad = ["", ".", ".a", "a..b", "a..", "a\0.b", "a b", "a:443", "\u{e9}", &long];
    messages.extend(bad.map(|name| message(&[names(&[name])])));
    let whole = records(&message(&[good]), 20);
    let between = |record: &[u8]| [&whole[..25], record, &whole[25..]].concat();
    let streams = [
        b"GET / HTTP/1.1\r\n".to_vec(),
        vec![22, 3, 1, 0x40, 1],
        between(&[22, 3, 1, 0, 0]),
        between(&[21, 3, 1, 0, 2, 1, 90]),
    ];
    for stream in messages.iter().map(|message| records(message, 9999)).chain(streams) {
        assert!(parse(&stream).is_malformed(), "{:?}", &stream[..stream.len().min(200)]);
    }
}

#[test]
fn seeded_hellos_parse_the_same_in_any_pieces_and_damaged_ones_never_panic() {
    let mut state = 0x9e37_79b9_7f4a_7c15_u64;
    let mut below = |limit: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % limit
    };
    for round in 0..1000 {
        let name = format!("host-{round}.example.com");
        let mut extensions: Vec<_> =
            (0..below(9)).map(|_| extension(1 + below(99) as u16, &vec![0; below(700)])).collect();
        extensions.insert(below(extensions.len() + 1), names(&[&name]));
        let largest = 1 << below(13);
        let mut stream = records(&message(&extensions), 1 + below(largest));
        let (length, is_damaged) = (stream.len(), round % 2 == 1);
        if is_damaged {
            stream[below(length.min(300))] = below(256) as u8;
        }
        stream.extend(b"what follows the hello");

        let (mut parser, mut end) = (HelloParser::zeroed(), 0);
        while end < stream.len() {
            end = stream.len().min(end + 1 + below(200));
            parser.parse(&stream[..end]);
            assert!(is_damaged || parser.is_complete() == (end >= length), "round {round}");
        }
        let whole = parse(&stream);
        let outcome = |one: &HelloParser| (one.is_complete(), one.is_malformed(), one.name);
        assert_eq!(outcome(&parser), outcome(&whole), "round {round}");
        assert!(is_damaged || (whole.name(), whole.offset) == (Some(&name), length as u32));
    }
}
