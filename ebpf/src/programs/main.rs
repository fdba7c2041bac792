//! Culvert's kernel programs.
#![no_std]
#![no_main]

use aya_ebpf as _;

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
