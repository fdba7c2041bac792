//! Any attributes can be walked, their text is printable, and no value can pose as its neighbour.
#![no_main]

use culvert::host::netlink::Body;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Some((_, outer)) = Body(bytes.to_vec()).split::<u32>() {
        for attributes in (0..20).filter_map(|kind| outer.get(kind)).chain([outer]) {
            for text in (0..20).filter_map(|kind| attributes.text(kind)) {
                assert!(text.len() < 70 && text.bytes().all(|byte| matches!(byte, b' '..=b'~')));
            }
        }
    }
    let name = &bytes[..bytes.len().min(4096)];
    let body = Body::new(&0_u32).with(1, name).with(2, &7_u32.to_ne_bytes());
    let (_, attributes) = body.split::<u32>().unwrap();
    assert_eq!((attributes.number(2), attributes.number::<u8>(3)), (Some(7_u32), None));
});
