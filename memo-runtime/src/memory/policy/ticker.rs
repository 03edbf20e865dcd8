//! The policy's time, which insertions advance.

use crate::memory::usage::Tick;

#[derive(Default)]
pub(super) struct Ticker {
    pub(super) now: Tick,
    /// The shard's entries.
    pub(super) len: u32,
    /// How far the next tick has come, in 1/`len` ticks.
    progress: usize,
}

impl Ticker {
    #[inline]
    pub(super) fn count_insertion(&mut self) {
        self.len += 1;
        self.progress += Tick::PER_TURNOVER;
        if let Some(rest) = self.progress.checked_sub(self.len as usize) {
            self.progress = rest.min(Tick::PER_TURNOVER);
            self.now = self.now.plus(1);
        }
    }
}
