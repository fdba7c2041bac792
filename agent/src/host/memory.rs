//! Giving freed memory back to the kernel.

/// Releases the allocator's free pages. glibc keeps free pages that lie below a block in use, so
/// the memory of one large, brief job, such as parsing the kernel's BTF, would stay resident.
pub(crate) fn trim() {
    // SAFETY: the call has no preconditions.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
