//! An array map that is mapped into the agent, so that it and the programs add to the same words.

use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ptr::NonNull;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result};
use bytemuck::Pod;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

use super::sys::Map;

/// Each value of type `V` is a whole number of words.
pub(super) struct Mapped<V> {
    start: NonNull<AtomicU64>,
    bytes: NonZeroUsize,
    values: PhantomData<V>,
}

// SAFETY: the mapping holds only atomics, and belongs to no thread.
unsafe impl<V> Send for Mapped<V> {}
// SAFETY: as for `Send`.
unsafe impl<V> Sync for Mapped<V> {}

impl<V: Pod> Mapped<V> {
    const WORDS: usize = size_of::<V>() / 8;

    pub(super) fn new(map: &Map<u32, V>) -> Result<Self> {
        let bytes = NonZeroUsize::new(size_of::<V>() * map.capacity).context("it is empty")?;
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: this makes a new mapping. The kernel refuses one that is larger than the map.
        let start = unsafe { mmap(None, bytes, access, MapFlags::MAP_SHARED, map, 0) }?;
        Ok(Self { start: start.cast(), bytes, values: PhantomData })
    }

    pub(super) fn has(&self, index: u32) -> bool {
        (index as usize) < self.bytes.get() / size_of::<V>()
    }

    /// The words of one value, whose index the map must have.
    pub(super) fn row(&self, index: u32) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, is this long, and lasts as long as `self`.
        let all = unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.bytes.get() / 8) };
        &all[index as usize * Self::WORDS..][..Self::WORDS]
    }

    pub(super) fn read(&self, index: u32) -> V {
        let mut value = V::zeroed();
        let words = bytemuck::bytes_of_mut(&mut value).chunks_exact_mut(8);
        for (to, word) in words.zip(self.row(index)) {
            to.copy_from_slice(&word.load(std::sync::atomic::Ordering::Relaxed).to_ne_bytes());
        }
        value
    }
}

impl<V> Drop for Mapped<V> {
    fn drop(&mut self) {
        // SAFETY: every borrow of the mapping has ended with `self`.
        let _ = unsafe { munmap(self.start.cast(), self.bytes.get()) };
    }
}
