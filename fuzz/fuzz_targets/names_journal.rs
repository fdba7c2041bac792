//! Whatever a journal holds, a name that is assigned has an address that leads back to it alone.
#![no_main]

use std::time::Instant;

use culvert::serve::dns::Names;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let path = std::env::temp_dir().join(format!("culvert-fuzz-{}.names", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    let (mut names, range) = (Names::open(path.clone()), "198.18.0.0/29".parse().unwrap());
    let assign = |name| Some((name, names.assign(name, range, 100, Instant::now()).ok()?));
    let assigned: Vec<_> = ["a", "b.test"].into_iter().filter_map(assign).collect();
    for mut names in [names, Names::open(path.clone())] {
        for (name, address) in &assigned {
            assert_eq!(names.name_of((*address).into()).as_deref(), Some(*name));
        }
    }
    std::fs::remove_file(path).unwrap();
});
