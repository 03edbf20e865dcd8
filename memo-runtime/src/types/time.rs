//! Times and durations as plain integers.

use std::time::Duration;

/// A point in time or a length of time, in nanoseconds.
pub(crate) type Nanos = u64;

/// A time that never comes. Sums of [`Nanos`] saturate at it.
pub(crate) const NEVER: Nanos = Nanos::MAX;

pub(crate) const MILLISECOND: Nanos = 1_000_000;

pub(crate) fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos().try_into().unwrap_or(NEVER)
}
