//! An endless byte stream in which a lost, repeated or misplaced byte can be detected.

use std::io::{self, Read, Write};
use std::sync::LazyLock;

/// The period is prime, so that no buffer size is a multiple of it.
const PERIOD: usize = 65_521;

/// This holds two periods, so that one period is contiguous from any offset.
static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let byte = |n: u64| (n * n).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes()[0];
    (0..PERIOD as u64).map(byte).collect::<Vec<_>>().repeat(2)
});

fn at(offset: u64, length: usize) -> &'static [u8] {
    &BYTES[(offset % PERIOD as u64) as usize..][..length]
}

/// Writes the stream's first `total` bytes, telling `progress` the size of each write.
pub fn write(mut to: impl Write, total: u64, mut progress: impl FnMut(u64)) -> io::Result<()> {
    for offset in (0..total).step_by(PERIOD) {
        let length = (total - offset).min(PERIOD as u64);
        to.write_all(at(offset, length as usize))?;
        progress(length);
    }
    Ok(())
}

/// Reads to the end, and returns the length if every byte was the stream's.
pub fn verify(mut from: impl Read) -> io::Result<u64> {
    let (mut buffer, mut offset) = (vec![0; PERIOD], 0);
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(offset),
            n if buffer[..n] == *at(offset, n) => offset += n as u64,
            _ => return Err(io::Error::other(format!("wrong bytes after offset {offset}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_lost_byte_is_noticed() {
        let mut bytes = Vec::new();
        write(&mut bytes, 200_000, drop).unwrap();
        assert_eq!(verify(&bytes[..]).unwrap(), 200_000);
        bytes.remove(150_000);
        assert!(verify(&bytes[..]).is_err());
    }
}
