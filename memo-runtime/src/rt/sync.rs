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

/// Locks, poisoned or not: the only user code that runs under our locks is a key's `Eq`
/// and `Clone`, whose panic leaves the table whole.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// [`lock`], for a mutex that schedule tests leave alone.
pub(crate) fn lock_std<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps a value that is often written off the cache lines that hits read.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct Padded<T>(pub(crate) T);
