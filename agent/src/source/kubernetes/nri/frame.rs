//! NRI's framing: two ttrpc connections inside one multiplexed stream.
//!
//! A multiplexer frame is a connection id and a length, four bytes each, and then that many bytes
//! of the connection. A ttrpc message is a length and a stream id, four bytes each, a kind, flags,
//! and then its body. Numbers are big-endian, and neither layer respects the other's boundaries.

use std::io;

use tokio_util::bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

const FRAME_HEADER: usize = 8;
const MESSAGE_HEADER: usize = 10;
/// ttrpc's own limit.
const MAX_BODY: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Connection {
    /// The runtime calls, and the plugin answers.
    Plugin = 1,
    /// The plugin calls, and the runtime answers.
    Runtime = 2,
}

pub(crate) const REQUEST: u8 = 1;
pub(crate) const RESPONSE: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub connection: Connection,
    pub stream: u32,
    pub kind: u8,
    pub body: Bytes,
}

/// Buffers the part of each connection's next message that has arrived.
#[derive(Debug, Default)]
pub struct Codec([BytesMut; 2]);

impl Codec {
    /// Takes the next whole message out of `input`. It does no I/O, and keeps at most one message
    /// and one frame for each connection.
    pub fn next(&mut self, input: &mut BytesMut) -> io::Result<Option<Message>> {
        loop {
            for (connection, pending) in
                [Connection::Plugin, Connection::Runtime].into_iter().zip(&mut self.0)
            {
                if let Some(mut message) = split(pending, 0, MESSAGE_HEADER, MAX_BODY)? {
                    let body = message.split_off(MESSAGE_HEADER).freeze();
                    message.advance(4);
                    let (stream, kind) = (message.get_u32(), message.get_u8());
                    return Ok(Some(Message { connection, stream, kind, body }));
                }
            }
            let Some(mut frame) = split(input, 4, FRAME_HEADER, MESSAGE_HEADER + MAX_BODY)? else {
                return Ok(None);
            };
            let (id, _length) = (frame.get_u32() as usize, frame.get_u32());
            // The runtime's multiplexer also drops frames for connections that are not open.
            if let Some(pending) = self.0.get_mut(id.wrapping_sub(1)) {
                pending.extend_from_slice(&frame);
            }
        }
    }
}

/// Splits off a header and the payload whose length is at `length_at` in it, once both are there.
fn split(
    bytes: &mut BytesMut,
    length_at: usize,
    header: usize,
    limit: usize,
) -> io::Result<Option<BytesMut>> {
    let Some(mut field) = bytes.get(length_at..header) else { return Ok(None) };
    let length = field.get_u32() as usize;
    if length > limit {
        let reason = format!("a message of {length} bytes is over the limit of {limit}");
        return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
    }
    Ok((bytes.len() >= header + length).then(|| bytes.split_to(header + length)))
}

impl Decoder for Codec {
    type Item = Message;
    type Error = io::Error;

    fn decode(&mut self, input: &mut BytesMut) -> io::Result<Option<Message>> {
        self.next(input)
    }
}

impl Encoder<Message> for Codec {
    type Error = io::Error;

    /// The runtime reads a connection through a buffer of 4096 bytes, and fails on a larger frame
    /// unless the read is a long one. So no frame is larger.
    fn encode(&mut self, message: Message, output: &mut BytesMut) -> io::Result<()> {
        let mut whole = BytesMut::new();
        whole.put_u32(u32::try_from(message.body.len()).map_err(io::Error::other)?);
        whole.put_u32(message.stream);
        whole.put_slice(&[message.kind, 0]);
        whole.put(message.body);
        for frame in whole.chunks(4096) {
            output.put_u32(message.connection as u32);
            output.put_u32(frame.len() as u32);
            output.put_slice(frame);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn decode_all(bytes: &[u8], chunk: usize) -> io::Result<Vec<Message>> {
        let (mut codec, mut input, mut messages) = (Codec::default(), BytesMut::new(), Vec::new());
        for part in bytes.chunks(chunk) {
            input.extend_from_slice(part);
            while let Some(message) = codec.next(&mut input)? {
                messages.push(message);
            }
        }
        Ok(messages)
    }

    #[test]
    fn a_message_may_span_frames_with_others_between() {
        let bytes = [
            &[0, 0, 0, 1, 0, 0, 0, 11, 0, 0, 0, 2, 0, 0, 0, 7, 1, 0, b'h'][..],
            &[0, 0, 0, 9, 0, 0, 0, 1, b'?'],
            &[0, 0, 0, 1, 0, 0, 0, 1, b'i'],
        ];
        let expected =
            Message { connection: Connection::Plugin, stream: 7, kind: REQUEST, body: "hi".into() };
        assert_eq!(decode_all(&bytes.concat(), 1).unwrap(), [expected]);
    }

    #[test]
    fn an_oversized_length_is_refused_from_the_header_alone() {
        assert!(decode_all(&[0, 0, 0, 1, 255, 0, 0, 0], 8).is_err());
        assert!(
            decode_all(&[0, 0, 0, 1, 0, 0, 0, 10, 255, 0, 0, 0, 0, 0, 0, 1, 1, 0], 18).is_err()
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn messages_survive_any_chunking(bodies in vec(0..9000_usize, 0..4), chunk in 1..5000_usize) {
            let messages: Vec<_> = (bodies.into_iter().zip(0..))
                .map(|(length, stream)| {
                    let body = (0..length).map(|index| index as u8).collect();
                    Message { connection: Connection::Runtime, stream, kind: RESPONSE, body }
                })
                .collect();
            let mut bytes = BytesMut::new();
            for message in &messages {
                Codec::default().encode(message.clone(), &mut bytes).unwrap();
            }
            prop_assert_eq!(decode_all(&bytes, chunk).unwrap(), messages);
        }

        #[test]
        fn noise_yields_no_more_than_it_holds(bytes in vec(prop_oneof![6 => Just(0_u8), 2 => 0..3_u8, 1 => 0..40_u8], 0..400)) {
            let messages = decode_all(&bytes, 7).unwrap_or_default();
            prop_assert!(messages.iter().map(|message| message.body.len()).sum::<usize>() <= bytes.len());
        }
    }
}
