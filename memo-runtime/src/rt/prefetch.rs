//! Asks the processor to fetch memory that will soon be used, without waiting for it.
//!
//! # Safety argument
//!
//! A prefetch reads nothing that a program can see, and never faults. Every x86-64 has it.

#![allow(unsafe_code)]

/// Fetches the cache line at this address.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(memo_portable)))]
    // SAFETY: any address will do.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    let _ = address;
}

/// Fetches every cache line of a value.
#[inline]
pub(crate) fn prefetch_all<T>(value: &T) {
    const LINE: usize = 64;
    let first = std::ptr::from_ref(value).cast::<u8>();
    let offsets = (0..size_of::<T>()).step_by(LINE).chain(size_of::<T>().checked_sub(1));
    offsets.for_each(|offset| prefetch(first.wrapping_add(offset)));
}
