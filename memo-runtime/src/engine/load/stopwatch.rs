//! Times loads.
//!
//! Two readings of the exact clock cost more than all the rest of a quick miss. So a thread that
//! starts hundreds of loads within one tick of the coarse clock times them with that clock. Each
//! is then off by less than a tick, and their sum is right on average.

use std::cell::Cell;

use crate::rt::clock::{self, Clock};
use crate::types::time::{MILLISECOND, Nanos};

/// How many loads in one tick make a thread busy. A tick is 1 to 10 ms.
const BUSY: u32 = 256;
const MAX_TICK: Nanos = 10 * MILLISECOND;

#[derive(Clone, Copy)]
struct Pace {
    tick: Nanos,
    loads: u32,
    /// Whether the tick before was busy. Deciding by that one keeps the sum free of bias: loads
    /// late in a tick are the ones that see it end.
    was_busy: bool,
}

std::thread_local! {
    static PACE: Cell<Pace> = const { Cell::new(Pace { tick: 0, loads: 0, was_busy: false }) };
}

/// Which clock is timing a load.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stopwatch {
    Stopped,
    Exact,
    Coarse,
}

impl Stopwatch {
    /// Picks a clock, and reads it.
    #[inline(always)]
    pub(crate) fn start(clock: &Clock, must_be_exact: bool) -> (Self, Nanos) {
        if !must_be_exact && clock.is_system() {
            let (tick, mut pace) = (clock::coarse(), PACE.get());
            if tick != pace.tick {
                let was_busy = pace.loads > BUSY && tick.saturating_sub(pace.tick) <= 2 * MAX_TICK;
                pace = Pace { tick, loads: 0, was_busy };
            }
            pace.loads = pace.loads.saturating_add(1);
            PACE.set(pace);
            if pace.was_busy || pace.loads > BUSY {
                return (Self::Coarse, tick);
            }
        }
        (Self::Exact, clock.now())
    }

    /// Reads the same clock again.
    #[inline]
    pub(crate) fn read(self, clock: &Clock) -> Option<Nanos> {
        match self {
            Self::Stopped => None,
            Self::Exact => Some(clock.now()),
            Self::Coarse => Some(clock::coarse()),
        }
    }
}

#[cfg(all(test, target_os = "linux", not(memo_portable)))]
mod tests {
    use super::*;

    #[test]
    fn only_a_busy_thread_uses_the_coarse_clock() {
        let start = |must_be_exact| Stopwatch::start(&Clock::System, must_be_exact).0;
        assert!((0..BUSY).all(|_| start(false) == Stopwatch::Exact));
        assert!((0..10_000_000).any(|_| start(false) == Stopwatch::Coarse));
        assert!(start(true) == Stopwatch::Exact);
        std::thread::sleep(std::time::Duration::from_nanos(5 * MAX_TICK));
        assert!(start(false) == Stopwatch::Exact);
    }
}
