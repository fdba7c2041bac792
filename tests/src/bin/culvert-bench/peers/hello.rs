//! A ClientHello with the shape of a browser's: 17 extensions, a post-quantum key, and the name late.

pub const SERVER_NAME: &str = "tls.bench.test";

/// Puts a length of `width` bytes before `body`.
fn sized(width: usize, body: &[u8]) -> Vec<u8> {
    [&body.len().to_be_bytes()[size_of::<usize>() - width..], body].concat()
}

pub fn build() -> Vec<u8> {
    let extension = |kind: u16, body: &[u8]| [&kind.to_be_bytes()[..], &sized(2, body)].concat();
    let mut extensions: Vec<u8> = (100..114).flat_map(|kind| extension(kind, &[0; 8])).collect();
    extensions.extend(extension(51, &[0; 1263]));
    let entry = [vec![0], sized(2, SERVER_NAME.as_bytes())].concat();
    extensions.extend(extension(0, &sized(2, &entry)));
    extensions.extend(extension(0xfe0d, &[0; 218]));
    let lists = [sized(1, &[7; 32]), sized(2, &[0x13; 32]), sized(1, &[0]), sized(2, &extensions)];
    let body = [&[3, 3][..], &[9; 32], &lists.concat()].concat();
    [vec![22, 3, 1], sized(2, &[vec![1], sized(3, &body)].concat())].concat()
}
