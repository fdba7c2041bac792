//! Culvert's kernel programs.
//!
//! [`connect`] judges a destination when a process names it, and [`backstop`] drops the packets that
//! no such judgement covers. [`guard`] stops the frames that pass neither. Every internal failure
//! denies, and counts.
//!
//! The programs call no helper newer than Linux 5.14.
//!
//! Every function is `#[inline(always)]`. Linux 6.1's verifier can lose track of a register that
//! lives across a call, and then deletes a branch on it as dead code, which changes verdicts.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod alias;
mod backstop;
mod connect;
mod context;
mod create;
mod dns_snoop;
mod guard;
mod maps;
mod mem;
mod packet;
mod process;
mod report;
mod rules;
mod sock_ops;
mod tunnel;

/// What a cgroup program returns to let a call or a packet go on.
const PASS: i32 = 1;
/// What it returns to fail the call with `EPERM`, or to drop the packet.
const REFUSE: i32 = 0;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses this loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
