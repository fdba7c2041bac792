//! Seeded answers to a CONNECT, good and bad, for a proxy to send and a test to expect.

use std::io;

use fastrand::Rng;

use crate::pattern;

pub struct Answer {
    /// The proxy sends each piece with a separate write.
    pub pieces: Vec<Vec<u8>>,
    /// How many bytes of the lab's pattern follow the header. `None` if it opens no tunnel.
    pub stream: Option<u64>,
}

pub fn draw(seed: u64) -> io::Result<Answer> {
    let random = &mut Rng::with_seed(seed);
    let status = if random.u8(..4) == 0 { random.u16(300..600) } else { random.u16(200..300) };
    let mut lines = vec![format!("HTTP/1.{} {status}{}", random.u8(..2), text(random, " "))];
    lines.extend((0..random.u8(..6)).map(|_| text(random, "X: ")));
    lines.push(String::new());
    let ending = ["\r\n", "\n"][random.usize(..2)];
    let mut bytes: Vec<u8> =
        lines.iter().flat_map(|line| (line.clone() + ending).into_bytes()).collect();

    let stream = Some([0, 1, 300, 900, 5000][random.usize(..5)]).filter(|_| status < 300);
    match random.u8(..8) {
        0 => bytes.truncate(random.usize(..bytes.len())),
        // A non-ASCII byte in the version or the status code makes the status line invalid.
        1 => bytes[random.usize(..12)] |= 0x80,
        _ => {
            pattern::write(&mut bytes, stream.unwrap_or(0), drop)?;
            return Ok(Answer { pieces: cut(random, bytes), stream });
        }
    }
    Ok(Answer { pieces: cut(random, bytes), stream: None })
}

fn text(random: &mut Rng, start: &str) -> String {
    start.chars().chain((0..random.u8(..60)).map(|_| random.alphanumeric())).collect()
}

fn cut(random: &mut Rng, mut bytes: Vec<u8>) -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    for _ in 0..random.u8(..6) {
        let longest = [4, 20, 200][random.usize(..3)];
        pieces.push(bytes.drain(..random.usize(1..=longest).min(bytes.len())).collect());
    }
    pieces.push(bytes);
    pieces
}
