//! Clearing and copying by words. Left to itself, the compiler calls a loop over single bytes.

use core::mem::MaybeUninit;
use core::ptr;

use bytemuck::Pod;

#[inline(always)]
pub fn cleared<T: Pod>(space: &mut MaybeUninit<T>) -> &mut T {
    // SAFETY: the space holds a `T`, in which all zeroes are valid.
    unsafe {
        fill(space.as_mut_ptr(), |_| 0, |_| 0);
        space.assume_init_mut()
    }
}

#[inline(always)]
pub fn copy<T: Pod>(to: &mut T, from: &T) {
    let from = ptr::from_ref(from);
    // SAFETY: both are a `T`, so each has the words that `fill` asks for.
    unsafe {
        fill(to, |at| from.cast::<u32>().add(at).read(), |at| from.cast::<u64>().add(at).read())
    }
}

/// Writes each word of `to`, in the widest size that its alignment allows.
///
/// # Safety
/// `to` must be valid to write.
#[inline(always)]
unsafe fn fill<T>(to: *mut T, narrow: impl Fn(usize) -> u32, wide: impl Fn(usize) -> u64) {
    const { assert!(align_of::<T>() >= 4) };
    // SAFETY: a `T` is a whole number of words of its alignment.
    unsafe {
        if align_of::<T>() >= 8 {
            (0..size_of::<T>() / 8)
                .for_each(|at| to.cast::<u64>().add(at).write_volatile(wide(at)));
        } else {
            (0..size_of::<T>() / 4)
                .for_each(|at| to.cast::<u32>().add(at).write_volatile(narrow(at)));
        }
    }
}

/// Declares `$name` as a `&mut` to a cleared value on the stack.
macro_rules! blank {
    ($name:ident: $type:ty) => {
        let mut space = core::mem::MaybeUninit::<$type>::uninit();
        let $name = $crate::mem::cleared(&mut space);
    };
}
pub(crate) use blank;
