//! The default policy: adaptive W-TinyLFU (Einziger, Friedman and Manes, 2017), reshaped
//! so that a hit only marks its own entry.
//!
//! New entries queue in the *window*. The rest is the *main* space: a *protected* queue,
//! whose entries go round for as long as they are hit, and a short *probation* queue for
//! those that were not. When room is needed, the window's oldest entry takes the place of
//! probation's oldest only if it wins on both counts:
//!
//! - frequency, as in TinyLFU: it was used in more ticks;
//! - recency, as in LIRS (Jiang and Zhang, 2002): it was used twice since the other's last
//!   use. This is what holds a part of a loop in place.
//!
//! The window's share follows the hits at the two margins, each a tenth of the cache wide.
//! A rejected key that returns within that margin would have hit in a larger window, so the
//! window grows by one entry. A hit on probation would have missed in a smaller main space,
//! so it shrinks by one.

use crate::memory::header::{Header, Headers};
use crate::memory::index::SlotId;
use crate::memory::policy::history::{Ghost, History};
use crate::memory::policy::queue::{Queue, neighbours};
use crate::memory::policy::rank::from_oldest;
use crate::memory::policy::ticker::Ticker;
use crate::memory::usage::{Tick, Usage};

/// A fraction, in units of 2^-32. Every insertion multiplies by one, which is slow with floats.
type Share = i64;

const fn share(fraction: f64) -> Share {
    (fraction * (1u64 << 32) as f64).ceil() as Share
}

const MARGIN: f64 = 0.1;
/// What a return from beyond the margin counts for. It is enough to widen the window while
/// probation has no hits, and too little to tip the balance when it has.
const FAR_RETURN: f64 = 0.05;
const FIRST_WINDOW: f64 = 0.1;
const MIN_WINDOW: f64 = 0.01;
const MAX_WINDOW: f64 = 0.9;

/// How many hit entries one eviction passes over. It bounds the time that
/// the lock is held when everything has been hit, or is being hit again and again.
const MAX_SECOND_CHANCES: usize = 128;

/// An entry unused for this long is held at this age, so that its tick never wraps.
const MAX_AGE: u16 = Tick::MASK / 2;

#[derive(Clone, Copy)]
enum Region {
    Window,
    Protected,
    Probation,
}

/// An entry's policy bits: its region, and in the window the tick of its use before it came.
#[derive(Clone, Copy)]
struct Place {
    region: Region,
    earlier_use: Option<Tick>,
}

impl Place {
    const KNOWN: u16 = Tick::MASK + 1;

    #[inline]
    fn of(header: &Header) -> Self {
        let bits = header.policy_bits();
        let region = match bits >> 12 {
            0 => Region::Window,
            1 => Region::Protected,
            _ => Region::Probation,
        };
        Self { region, earlier_use: (bits & Self::KNOWN != 0).then_some(Tick(bits & Tick::MASK)) }
    }

    #[inline]
    fn bits(self) -> u16 {
        (self.region as u16) << 12 | self.earlier_use.map_or(0, |tick| Self::KNOWN | tick.0)
    }
}

/// What a replacement inherits from the entry before it.
pub(in crate::memory) struct Standing {
    neighbours: (SlotId, SlotId),
    place: Place,
    pub(super) usage: Usage,
}

impl Standing {
    #[inline]
    pub(super) fn of(slot: SlotId, headers: &impl Headers) -> Self {
        let header = headers.header(slot);
        Self { neighbours: neighbours(header), place: Place::of(header), usage: header.usage() }
    }

    pub(super) fn neighbours(&self) -> (SlotId, SlotId) {
        self.neighbours
    }
}

pub(in crate::memory) struct Adaptive {
    /// By [`Region`].
    queues: [Queue; 3],
    history: History,
    window_share: Share,
    pub(super) ticker: Ticker,
}

impl Adaptive {
    pub(super) fn new() -> Self {
        Self {
            queues: Default::default(),
            history: History::default(),
            window_share: share(FIRST_WINDOW),
            ticker: Ticker::default(),
        }
    }

    #[inline]
    pub(super) fn insert(&mut self, slot: SlotId, headers: &impl Headers) {
        self.ticker.count_insertion();
        let (header, now) = (headers.header(slot), self.ticker.now);
        let ghost = self.history.recall(header.hash);
        if let Some(Ghost { usage, rejected: true }) = ghost {
            let turnovers =
                share(1.0 / Tick::PER_TURNOVER as f64) * Share::from(now.since(usage.last()));
            if turnovers < share(1.0) {
                let is_near = turnovers < self.window_share + share(MARGIN);
                self.resize_window(if is_near { 1.0 } else { FAR_RETURN });
            }
        }
        header.set_usage(Usage::new(now, ghost.map_or(0, |ghost| ghost.usage.count(now)) + 1));
        let earlier_use = ghost.map(|ghost| ghost.usage.last());
        header.set_policy_bits(Place { region: Region::Window, earlier_use }.bits());
        self.queues[Region::Window as usize].push(slot, header, headers);
        // Two for each insertion, so that a window that has shrunk gets there by and by.
        let excess = self.queue(Region::Window).len().saturating_sub(self.part(self.window_share));
        for _ in 0..excess.min(2) {
            if let Some(oldest) = self.queue(Region::Window).oldest() {
                self.shift(
                    (oldest, headers.header(oldest)),
                    Region::Window,
                    Region::Protected,
                    headers,
                );
            }
        }
    }

    pub(super) fn replace(&mut self, old: &Standing, new: SlotId, headers: &impl Headers) {
        let header = headers.header(new);
        header.set_usage(old.usage.touched(self.ticker.now));
        header.set_policy_bits(old.place.bits());
        self.queues[old.place.region as usize].put_between(old.neighbours, new, headers);
    }

    #[inline]
    pub(super) fn remove(&mut self, header: &Header, evicted: bool, headers: &impl Headers) {
        let region = Place::of(header).region;
        if evicted {
            self.history.fit(self.ticker.len as usize);
        }
        let rejected = evicted && matches!(region, Region::Window);
        if self.history.is_allocated() {
            self.history.remember(header.hash, Ghost { usage: header.usage(), rejected });
        }
        self.queues[region as usize].remove(header, headers);
        self.ticker.len -= 1;
        if !evicted {
            self.history.release_if_oversized(self.ticker.len as usize);
        }
    }

    /// Starts to fetch what is remembered of a key that is about to be inserted.
    #[inline]
    pub(super) fn prefetch_insertion(&self, hash: u32) {
        self.history.prefetch(hash);
    }

    /// Starts to fetch what the next eviction will most likely need, and returns the hash of its
    /// likeliest victim. In a large cache each of these is a trip to memory, and this way nobody
    /// waits for them.
    #[inline]
    pub(super) fn prefetch_eviction(&self, headers: &impl Headers) -> Option<u32> {
        self.queue(Region::Probation).prefetch(headers);
        let victim = self.queue(Region::Window).prefetch(headers)?.hash;
        self.history.prefetch(victim);
        Some(victim)
    }

    #[inline]
    pub(super) fn victim(&mut self, headers: &impl Headers) -> Option<SlotId> {
        let (window, now) = (self.queue(Region::Window), self.ticker.now);
        let (challenger, window_len) = (window.oldest(), window.len());
        let Some((defender, old)) = self.defender(headers) else { return challenger };
        let Some(challenger) = challenger.filter(|_| window_len >= self.part(self.window_share))
        else {
            return Some(defender);
        };
        let new = headers.header(challenger);
        let (usage, age) = (old.usage(), now.since(old.usage().last()));
        let more_recent = take_hit(new)
            || Place::of(new).earlier_use.is_some_and(|earlier| now.since(earlier) < age);
        if more_recent && new.usage().count(now) > usage.count(now) {
            self.shift((challenger, new), Region::Window, Region::Protected, headers);
            return Some(defender);
        }
        if age > MAX_AGE {
            old.set_usage(Usage::new(now.plus(Tick::MASK + 1 - MAX_AGE), 0));
        } else if more_recent {
            // It stays on its past alone, and that wears off quickly.
            old.set_usage(usage.halved());
        }
        self.shift((defender, old), Region::Probation, Region::Probation, headers);
        Some(challenger)
    }

    /// The oldest entry on probation that has had no hit there.
    #[inline]
    fn defender<'h>(&mut self, headers: &'h impl Headers) -> Option<(SlotId, &'h Header)> {
        let oldest_in = |queue: &Queue| queue.oldest().map(|slot| (slot, headers.header(slot)));
        let probation_len = self.part(share(MARGIN));
        for _ in 0..MAX_SECOND_CHANCES {
            if self.queue(Region::Probation).len() < probation_len
                && let Some(oldest) = oldest_in(self.queue(Region::Protected))
            {
                let to = if take_hit(oldest.1) { Region::Protected } else { Region::Probation };
                self.shift(oldest, Region::Protected, to, headers);
                continue;
            }
            let oldest = oldest_in(self.queue(Region::Probation))?;
            if !take_hit(oldest.1) {
                return Some(oldest);
            }
            self.shift(oldest, Region::Probation, Region::Protected, headers);
            self.resize_window(-1.0);
        }
        if self.queue(Region::Probation).len() == 0 {
            let oldest = oldest_in(self.queue(Region::Protected))?;
            self.shift(oldest, Region::Protected, Region::Probation, headers);
        }
        oldest_in(self.queue(Region::Probation))
    }

    /// Moves an entry from its region to the new end of one.
    #[inline(always)]
    fn shift(
        &mut self,
        (slot, header): (SlotId, &Header),
        from: Region,
        to: Region,
        headers: &impl Headers,
    ) {
        self.queues[from as usize].remove(header, headers);
        header.set_policy_bits(Place { region: to, earlier_use: None }.bits());
        self.queues[to as usize].push(slot, header, headers);
    }

    fn resize_window(&mut self, entries: f64) {
        let resized = self.window_share + share(entries) / Share::from(self.ticker.len.max(1));
        self.window_share = resized.clamp(share(MIN_WINDOW), share(MAX_WINDOW));
    }

    /// So large a share of the entries, and at least one.
    #[inline]
    fn part(&self, share: Share) -> u32 {
        (((u64::from(self.ticker.len) * share as u64) >> 32) as u32).max(1)
    }

    #[inline]
    fn queue(&self, region: Region) -> &Queue {
        &self.queues[region as usize]
    }

    /// For an entry that was just inserted and has won its place before: it goes straight to the
    /// main space.
    pub(super) fn protect(&mut self, slot: SlotId, headers: &impl Headers) {
        let header = headers.header(slot);
        self.shift((slot, header), Place::of(header).region, Region::Protected, headers);
    }

    /// Every slot, each queue from its oldest.
    pub(super) fn slots<'a>(&'a self, headers: &'a impl Headers) -> impl Iterator<Item = SlotId> {
        self.queues.iter().flat_map(|queue| from_oldest(queue.oldest(), headers))
    }
}

/// Whether the entry was hit since it was last asked.
#[inline]
fn take_hit(header: &Header) -> bool {
    let usage = header.usage();
    if usage.is_touched() {
        header.set_usage(usage.with_touched(false));
    }
    usage.is_touched()
}
