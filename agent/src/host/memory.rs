//! Giving freed memory back to the kernel.

/// Returns the allocator's free pages. The C library keeps those that lie below any block in use,
/// so one large passing job, such as reading the kernel's types, would stay resident for good.
pub fn trim() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
