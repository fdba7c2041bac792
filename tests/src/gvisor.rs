//! Runs a test again with its sandboxes under real gVisor.

use std::cell::Cell;

use crate::shared_proxy;

/// Lists the tests of a file that also run under gVisor, each as `under_gvisor::TEST`.
///
/// Those runs need `runsc`, so they are ignored unless the `runtimes` tier asks for them.
#[macro_export]
macro_rules! also_gvisor {
    ($($name:ident),+ $(,)?) => {
        mod under_gvisor {$(
            #[test]
            #[ignore = "the runtimes tier runs it"]
            fn $name() -> anyhow::Result<()> {
                $crate::gvisor::run(super::$name)
            }
        )+}
    };
}

thread_local! {
    static ENABLED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `test`. On this thread, `runsc` then runs each container that has a network of its own.
/// Nobody is exempt behind a fence, so the proxy is outside, as in [`shared_proxy::run`].
pub fn run<T>(test: impl FnOnce() -> T) -> T {
    crate::relay_only::with_flag(&ENABLED, || shared_proxy::run(test))
}

/// Whether the calling thread is inside [`run`].
pub fn is_enabled() -> bool {
    ENABLED.get()
}
