//! Runs a test a second time with agents that open no tunnel in the kernel.

use std::cell::Cell;
use std::thread::LocalKey;

/// Marks a test that also runs with every proxied connection carried by the agent's relay.
///
/// Write `#[apply(also_relay_only!)]` above `#[test]`. The second run is named `TEST::relay_only`.
#[macro_export]
macro_rules! also_relay_only {
    ($(#[$attribute:meta])* fn $name:ident() -> $result:ty $body:block) => {
        $(#[$attribute])*
        fn $name() -> $result $body

        mod $name {
            #[test]
            fn relay_only() -> anyhow::Result<()> {
                $crate::relay_only::run(super::$name)
            }
        }
    };
}

thread_local! {
    static ENABLED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test`. The agents of every lab that it creates on this thread use only the relay.
pub fn run<T>(test: impl FnOnce() -> T) -> T {
    with_flag(&ENABLED, test)
}

/// Sets one of this thread's flags while `test` runs.
pub(crate) fn with_flag<T>(flag: &'static LocalKey<Cell<bool>>, test: impl FnOnce() -> T) -> T {
    /// A runner with one thread goes on to the next test on it, even after a panic.
    struct Reset(&'static LocalKey<Cell<bool>>);
    impl Drop for Reset {
        fn drop(&mut self) {
            self.0.set(false);
        }
    }
    let _reset = Reset(flag);
    flag.set(true);
    test()
}

/// Whether the calling thread is inside [`run`].
pub fn is_enabled() -> bool {
    ENABLED.get()
}
