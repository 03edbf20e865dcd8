//! Monotonic time: an exact clock, a cheaper coarse one, and a clock that tests can move.

#[cfg(any(test, feature = "test-util"))]
use crate::types::time::NEVER;
#[cfg(any(test, feature = "store", feature = "test-util"))]
use crate::types::time::nanos;
use crate::types::time::{MILLISECOND, Nanos};

/// An offset of about 9 years that is added to every reading. It leaves room for times before the
/// machine started, such as the expiry of an entry in an old snapshot.
const ORIGIN: Nanos = 300_000_000_000 * MILLISECOND;

/// How far [`coarse`] is allowed to lag [`exact`]. The kernel advances it every 1 to
/// 10 ms; the rest is room for a timekeeping CPU that its hypervisor has paused.
pub(crate) const COARSE_LAG: Nanos = 500 * MILLISECOND;

pub(crate) use system::{coarse, exact};

#[cfg(all(target_os = "linux", not(memo_portable)))]
mod system {
    use rustix::time::{ClockId, clock_gettime};

    use super::{Nanos, ORIGIN};

    #[inline]
    pub(crate) fn exact() -> Nanos {
        read(ClockId::Monotonic)
    }

    /// The time of the kernel's last tick: never ahead of [`exact`].
    #[inline]
    pub(crate) fn coarse() -> Nanos {
        read(ClockId::MonotonicCoarse)
    }

    #[inline]
    fn read(id: ClockId) -> Nanos {
        let time = clock_gettime(id);
        ORIGIN + time.tv_sec as Nanos * 1_000_000_000 + time.tv_nsec as Nanos
    }
}

/// `--cfg memo_portable` picks this on Linux too, so that it is tested.
#[cfg(any(not(target_os = "linux"), memo_portable))]
mod system {
    use std::sync::LazyLock;
    use std::time::Instant;

    pub(crate) use exact as coarse;

    pub(crate) fn exact() -> super::Nanos {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        super::ORIGIN + crate::types::time::nanos(START.elapsed())
    }
}

/// Where a cache reads the time.
#[derive(Clone, Default)]
pub(crate) enum Clock {
    #[default]
    System,
    #[cfg(any(test, feature = "test-util"))]
    Test(std::sync::Arc<TestClock>),
}

impl Clock {
    #[inline]
    pub(crate) fn now(&self) -> Nanos {
        match self {
            Self::System => exact(),
            #[cfg(any(test, feature = "test-util"))]
            Self::Test(clock) => clock.now(),
        }
    }

    /// Nanoseconds since 1970, for deadlines that other processes read.
    #[cfg(feature = "store")]
    pub(crate) fn date(&self) -> Nanos {
        match self {
            Self::System => system_date(),
            #[cfg(any(test, feature = "test-util"))]
            Self::Test(clock) => clock.start_date.saturating_add(clock.now() - ORIGIN),
        }
    }

    /// Whether [`coarse`] and the housekeeper's timers keep this clock's time.
    #[inline]
    pub(crate) fn is_system(&self) -> bool {
        matches!(self, Self::System)
    }
}

#[cfg(feature = "store")]
fn system_date() -> Nanos {
    nanos(std::time::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// A clock that a test can move.
#[cfg(any(test, feature = "test-util"))]
pub(crate) struct TestClock {
    /// The runtime whose clock this one follows, and that clock's time at the start.
    follows: Option<(tokio::runtime::Handle, tokio::time::Instant)>,
    advanced: std::sync::Mutex<Nanos>,
    #[cfg(feature = "store")]
    start_date: Nanos,
}

#[cfg(any(test, feature = "test-util"))]
impl TestClock {
    /// Follows the current tokio runtime's clock. Outside a runtime it stands still.
    pub(crate) fn new() -> Self {
        let runtime = tokio::runtime::Handle::try_current().ok();
        Self {
            follows: runtime.map(|runtime| (runtime, tokio::time::Instant::now())),
            advanced: std::sync::Mutex::new(ORIGIN),
            #[cfg(feature = "store")]
            start_date: system_date(),
        }
    }

    pub(crate) fn advance(&self, by: std::time::Duration) {
        let mut advanced = crate::rt::sync::lock_std(&self.advanced);
        *advanced = advanced.saturating_add(nanos(by));
    }

    #[inline]
    fn now(&self) -> Nanos {
        let elapsed = self.follows.as_ref().map_or(0, |(runtime, start)| {
            let _context = runtime.enter();
            nanos(start.elapsed())
        });
        let advanced = *crate::rt::sync::lock_std(&self.advanced);
        elapsed.saturating_add(advanced).min(NEVER - 1)
    }
}
