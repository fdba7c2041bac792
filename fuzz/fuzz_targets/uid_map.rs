//! A host UID is translated only by a line that covers it.
#![no_main]

use culvert::model::{HostUid, UidMap};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(map) = UidMap::parse(&String::from_utf8_lossy(bytes)) else { return };
    for edge in map.ranges().iter().flat_map(|line| [line.host, line.host.wrapping_add(line.count)])
    {
        for host in [edge.wrapping_sub(1), edge] {
            let Some(inside) = map.to_container(HostUid(host)) else { continue };
            assert!(map.ranges().iter().any(|line| {
                let offset = i64::from(host) - i64::from(line.host);
                (0..line.count.into()).contains(&offset)
                    && i64::from(line.container) + offset == i64::from(inside.0)
            }));
        }
    }
});
