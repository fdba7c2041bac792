//! A process chooses its name in `/proc/PID/stat` and `status`. No name changes any other field.
#![no_main]

use culvert::host::process::{Process, Status};

fn describe() -> (Process, Option<Process>, bool, Status) {
    let this = Process::find(std::process::id()).unwrap();
    let status = Status { name: String::new(), ..this.status().unwrap() };
    (this, this.parent(), this.has_executed(), status)
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::fs::write("/proc/self/comm", "plain").unwrap();
    let plain = describe();
    std::fs::write("/proc/self/comm", bytes).unwrap();
    assert_eq!(describe(), plain);
});
