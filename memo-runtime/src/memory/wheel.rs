//! A hierarchical timer wheel (Varghese and Lauck, 1987) with one timer for each page.
//!
//! A page's timer is set for the first of its entries to expire. So an entry spends no
//! bytes on timers, an eviction need not touch the wheel, and a sliding deadline is
//! simply found to have moved when the page is next looked at.

use crate::types::time::{NEVER, Nanos};

/// A step of the wheel is 2^26 ns, about 67 ms.
const STEP_BITS: u32 = 26;
pub(super) const STEP: Nanos = 1 << STEP_BITS;
const LEVEL_BITS: u32 = 4;
const SPOKES: usize = 1 << LEVEL_BITS;
const LEVELS: usize = (Nanos::BITS - STEP_BITS).div_ceil(LEVEL_BITS) as usize;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Timer {
    /// The step at which it fires, or [`NEVER`] when it is not set.
    due: u64,
    previous: u32,
    next: u32,
}

#[derive(Default)]
pub(super) struct Wheel {
    /// The step that the wheel has turned to.
    elapsed: u64,
    timers: Vec<Timer>,
    /// The first timer on each spoke, level by level. Empty until a timer is set.
    spokes: Vec<u32>,
}

impl Wheel {
    /// Has the page's timer fire once `deadline` has passed, unless it is set for sooner.
    /// Returns the time that it is now set for, if that changed.
    #[inline]
    pub(super) fn set_by(&mut self, page: usize, deadline: Nanos) -> Option<Nanos> {
        let due = deadline.div_ceil(STEP);
        if due > NEVER >> STEP_BITS || self.timers.get(page).is_some_and(|timer| timer.due <= due) {
            return None;
        }
        self.set(page, due);
        Some(due << STEP_BITS)
    }

    /// Takes a page whose timer has fired by `now`.
    pub(super) fn pop(&mut self, now: Nanos) -> Option<usize> {
        loop {
            let (spoke, start) =
                self.first_spoke().filter(|&(_, start)| start <= now >> STEP_BITS)?;
            if start == self.elapsed {
                let page = self.spokes[spoke] as usize;
                self.unlink(page);
                return Some(page);
            }
            // Turn to the spoke, and spread its timers over the levels below.
            self.elapsed = start;
            let mut next = std::mem::replace(&mut self.spokes[spoke], NONE);
            while next != NONE {
                let page = next as usize;
                next = self.timers[page].next;
                self.link(page);
            }
        }
    }

    /// After [`Wheel::pop`] has run dry: the pages whose timers fire as this step ends.
    pub(super) fn imminent(&self, now: Nanos) -> Vec<usize> {
        let step = (now >> STEP_BITS) + 1;
        let first = self.first_spoke().filter(|&(_, start)| start <= step);
        let listed = |page: u32| (page != NONE).then_some(page as usize);
        let first = first.and_then(|(spoke, _)| listed(self.spokes[spoke]));
        let pages = std::iter::successors(first, |&page| listed(self.timers[page].next));
        pages.filter(|&page| self.timers[page].due <= step).collect()
    }

    /// When [`Wheel::pop`] next has work to do.
    pub(super) fn next_turn(&self) -> Nanos {
        self.first_spoke().map_or(NEVER, |(_, start)| start << STEP_BITS)
    }

    fn set(&mut self, page: usize, due: u64) {
        self.spokes.resize(LEVELS * SPOKES, NONE);
        if self.timers.len() <= page {
            self.timers.resize(page + 1, Timer { due: NEVER, previous: NONE, next: NONE });
        }
        if self.timers[page].due != NEVER {
            self.unlink(page);
        }
        self.timers[page].due = due.max(self.elapsed);
        self.link(page);
    }

    /// The earliest spoke that has a timer, and the step at which it begins.
    fn first_spoke(&self) -> Option<(usize, u64)> {
        let spoke = self.spokes.iter().position(|&first| first != NONE)?;
        let shift = (spoke / SPOKES) as u32 * LEVEL_BITS;
        let above = self.elapsed >> (shift + LEVEL_BITS) << LEVEL_BITS;
        Some((spoke, (above | (spoke % SPOKES) as u64) << shift))
    }

    /// A timer's level is that of the highest digit in which it differs from `elapsed`.
    fn spoke_of(&self, due: u64) -> usize {
        let level = ((due ^ self.elapsed) | 1).ilog2() / LEVEL_BITS;
        level as usize * SPOKES + (due >> (level * LEVEL_BITS)) as usize % SPOKES
    }

    fn link(&mut self, page: usize) {
        let due = self.timers[page].due;
        let spoke = self.spoke_of(due);
        let next = std::mem::replace(&mut self.spokes[spoke], page as u32);
        self.timers[page] = Timer { due, previous: NONE, next };
        if next != NONE {
            self.timers[next as usize].previous = page as u32;
        }
    }

    fn unlink(&mut self, page: usize) {
        let Timer { due, previous, next } = self.timers[page];
        self.timers[page].due = NEVER;
        if previous == NONE {
            let spoke = self.spoke_of(due);
            self.spokes[spoke] = next;
        } else {
            self.timers[previous as usize].next = next;
        }
        if next != NONE {
            self.timers[next as usize].previous = previous;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_fire_at_their_step_and_not_before() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut wheel, mut model, mut now, mut fired) = (Wheel::default(), [NEVER; 40], 0, 0);
        for _ in 0..20_000 {
            let scale = 1u64 << rng.u32(20..46);
            if rng.u8(..4) > 0 {
                let (page, deadline) = (rng.usize(..40), now + 1 + rng.u64(..scale));
                wheel.set_by(page, deadline);
                model[page] = model[page].min(deadline.next_multiple_of(STEP));
                continue;
            }
            now += rng.u64(..scale);
            while let Some(page) = wheel.pop(now) {
                assert!(std::mem::replace(&mut model[page], NEVER) <= now);
                fired += 1;
            }
            let earliest = *model.iter().min().unwrap();
            assert!(now < wheel.next_turn() && wheel.next_turn() <= earliest);
        }
        assert!(fired > 5_000);
        assert_eq!(wheel.set_by(41, NEVER), None);
    }
}
