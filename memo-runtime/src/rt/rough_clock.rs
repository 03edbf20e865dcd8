//! A cheap upper bound on the current time. An entry that is fresh at this bound is fresh now.
//!
//! The bound is a saved reading of the monotonic clock plus a margin, and costs a third as much as
//! the coarse clock. Two checks keep the reading from getting older than the margin:
//!
//! First, it is used only while `time(2)`, the cheapest clock, shows the same second as when it was
//! taken. That clock gives the date, which can be set, so it is never compared with a deadline.
//! Second, the housekeeper discards each reading after a second, in case the date stands still or
//! goes back.
//!
//! Either check is enough alone. The bound is wrong only if the housekeeper stalls and the date is
//! also set back by just the length of the stall.
//!
//! # Safety argument
//!
//! `time` accepts a null pointer, and then writes nothing.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::rt::clock::{COARSE_LAG, coarse};
use crate::rt::sync::Padded;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// How long a reading is used.
pub(crate) const LIFETIME: Nanos = 1_000 * MILLISECOND;

/// The current bound, or [`NEVER`] if there is none. Its low 32 bits hold the second of the date at
/// which it was taken.
static READING: Padded<AtomicU64> = Padded(AtomicU64::new(NEVER));

/// A time that is 1 to 12 seconds after now. It is [`NEVER`] on systems where this would be no
/// faster than the coarse clock.
///
/// `wake` is called when a reading comes into use. It must wake the thread that will [`discard`]
/// the reading.
#[inline]
pub(crate) fn bound(wake: impl FnOnce()) -> Nanos {
    second().map_or(NEVER, |second| match READING.0.load(Relaxed) {
        reading if reading as u32 == second => reading,
        _ => read(second, wake),
    })
}

#[cold]
fn read(second: u32, wake: impl FnOnce()) -> Nanos {
    let bound = (coarse() + COARSE_LAG + 2 * LIFETIME).next_multiple_of(1 << 32);
    let reading = bound | Nanos::from(second);
    if READING.0.swap(reading, Relaxed) == NEVER {
        wake();
    }
    reading
}

/// Whether there is a reading to [`discard`].
pub(crate) fn is_in_use() -> bool {
    READING.0.load(Relaxed) != NEVER
}

pub(crate) fn discard() {
    READING.0.store(NEVER, Relaxed);
}

/// The current second of the date. Only on this target is `time` just a few instructions, in the
/// vDSO.
#[cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_arch = "x86_64",
    not(any(miri, memo_portable))
))]
#[inline]
fn second() -> Option<u32> {
    // SAFETY: the pointer may be null.
    Some(unsafe { libc::time(std::ptr::null_mut()) } as u32)
}

#[cfg(not(all(
    target_os = "linux",
    target_env = "gnu",
    target_arch = "x86_64",
    not(any(miri, memo_portable))
)))]
fn second() -> Option<u32> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_from_another_second_is_not_used() {
        let Some(now) = second() else { return assert_eq!(bound(|| ()), NEVER) };
        READING.0.store(Nanos::from(now.wrapping_sub(1)), Relaxed);
        let before = crate::rt::clock::exact();
        assert!(bound(|| ()) > before + LIFETIME);
    }
}
