//! Shows that a function caches: its body returns `run()`, which is new each time.

#![allow(dead_code, unused_macros)]

use std::sync::atomic::{AtomicU64, Ordering};

/// A number that no other run of any body gets.
pub fn run() -> u64 {
    static RUNS: AtomicU64 = AtomicU64::new(0);
    RUNS.fetch_add(1, Ordering::Relaxed)
}

pub fn assert_send<T: Send>(value: T) -> T {
    value
}

/// The first call is cached, and each of the others has an entry of its own.
macro_rules! assert_caches {
    ($first:expr $(, $other:expr)* $(,)?) => {{
        let first = $first;
        $(
            assert_ne!(first, $other, "{}", stringify!($other));
            assert_eq!($other, $other, "{}", stringify!($other));
        )*
        assert_eq!(first, $first, "{}", stringify!($first));
    }};
}
