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
