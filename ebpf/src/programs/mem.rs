//! Clearing and copying by words. Left to itself, the compiler calls a loop over single bytes.

use core::mem::MaybeUninit;
use core::ptr;

use bytemuck::Pod;

#[inline(always)]
pub fn cleared<T: Pod>(space: &mut MaybeUninit<T>) -> &mut T {
    const { assert!(align_of::<T>() >= 4) };
    let words = space.as_mut_ptr().cast::<u32>();
    // SAFETY: `T` is a whole number of aligned words, and all zeroes are a valid `T`.
    unsafe {
        (0..size_of::<T>() / 4).for_each(|index| words.add(index).write_volatile(0));
        space.assume_init_mut()
    }
}

#[inline(always)]
pub fn copy<T: Pod>(to: &mut T, from: &T) {
    const { assert!(align_of::<T>() >= 4) };
    let (to, from) = (ptr::from_mut(to).cast::<u32>(), ptr::from_ref(from).cast::<u32>());
    for index in 0..size_of::<T>() / 4 {
        // SAFETY: both are a `T`, which is a whole number of aligned words.
        unsafe { to.add(index).write_volatile(from.add(index).read()) };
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
