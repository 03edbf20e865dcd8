//! The primitives that the protocol is built from.
//!
//! This crate's unit tests swap in shuttle's, so that they explore schedules of the real
//! code. Whatever takes no part in the protocol uses `std` directly.

use std::sync::PoisonError;

#[cfg(test)]
pub(crate) use shuttle::{
    sync::{Mutex, MutexGuard, atomic},
    thread, thread_local,
};
#[cfg(not(test))]
pub(crate) use std::{
    sync::{Mutex, MutexGuard, atomic},
    thread, thread_local,
};

/// Locks a mutex even if it is poisoned. User code that runs under our locks, such as a key's `Eq`,
/// leaves the data consistent if it panics.
#[inline(always)]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Like [`lock`], for a `std` mutex, which shuttle does not control in the schedule tests.
pub(crate) fn lock_std<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A number that is unique in the process, and above all earlier ones.
pub(crate) fn unique_id() -> u64 {
    static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
    NEXT.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
}

/// Keeps a value that is often written off the cache lines that hits read.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Padded<T>(pub(crate) T);

/// Pauses in a loop that waits for another thread to end something short, longer with each attempt.
pub(crate) fn back_off(attempt: u32) {
    match attempt {
        _ if cfg!(test) => thread::yield_now(),
        0..100 => std::hint::spin_loop(),
        100..120 => thread::yield_now(),
        _ => std::thread::sleep(std::time::Duration::from_micros(u64::from(attempt).min(1_000))),
    }
}
