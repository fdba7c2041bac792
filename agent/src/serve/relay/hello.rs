//! Reads a relayed connection's ClientHello, before any of its bytes go on.

use bytemuck::Zeroable;
use culvert_ebpf::HelloParser;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout_at};

/// Reads into `bytes` until they decide, the stream ends or the deadline passes. It may be cancelled
/// and called again. The caller must forward this copy, since the pages of a stream that was sent
/// with `splice` can change until they are read.
pub(super) async fn read(
    stream: &mut TcpStream,
    bytes: &mut Vec<u8>,
    deadline: Instant,
) -> HelloParser {
    let mut hello = HelloParser::zeroed();
    loop {
        hello.parse(bytes);
        if hello.is_complete() || hello.is_malformed() {
            return hello;
        }
        bytes.reserve(2048);
        if !matches!(timeout_at(deadline, stream.read_buf(bytes)).await, Ok(Ok(1..))) {
            return hello;
        }
    }
}
