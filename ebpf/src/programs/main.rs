//! Culvert's kernel programs.
//!
//! [`connect`] decides on a destination when a process names it, and [`backstop`] drops the packets
//! that no such decision covers. [`guard`] stops the frames that bypass both. Every internal failure
//! denies the traffic, and is counted.
//!
//! The programs need no helper newer than Linux 5.14.
//!
//! Every function is `#[inline(always)]`. Linux 6.1's verifier can lose track of a register that
//! lives across a call, and then deletes a branch on it as dead code, which changes verdicts.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]

mod abi;
mod alias;
mod backstop;
mod checksum;
mod connect;
mod context;
mod create;
mod dns;
mod dns_snoop;
mod guard;
mod hello;
mod limits;
mod maps;
mod mem;
mod named;
mod packet;
mod process;
mod report;
mod rules;
mod sock_ops;
mod socket;
mod tunnel;

#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

/// The verifier refuses this loop, so a program that could panic does not load.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {}
}
