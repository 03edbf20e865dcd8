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
#[cfg(feature = "snapshot")]
use crate::memory::policy::rank::{Heat, Rank, from_oldest};
use crate::memory::usage::{Tick, Usage};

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
    usage: Usage,
}

impl Standing {
    #[inline]
    pub(super) fn of(slot: SlotId, headers: &impl Headers) -> Self {
        let header = headers.header(slot);
        Self {
            neighbours: neighbours(slot, headers),
            place: Place::of(header),
            usage: header.usage(),
        }
    }

    pub(super) fn neighbours(&self) -> (SlotId, SlotId) {
        self.neighbours
    }
}

pub(in crate::memory) struct Adaptive {
    /// By [`Region`].
    queues: [Queue; 3],
    history: History,
    window_share: f64,
    now: Tick,
    /// How far the next tick has come, in 1/`len` ticks.
    progress: usize,
}

impl Adaptive {
    pub(super) fn new() -> Self {
        Self {
            queues: Default::default(),
            history: History::default(),
            window_share: FIRST_WINDOW,
            now: Tick::default(),
            progress: 0,
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Tick {
        self.now
    }

    pub(super) fn insert(&mut self, slot: SlotId, headers: &impl Headers) {
        let len = self.len() + 1;
        self.progress += Tick::PER_TURNOVER;
        if self.progress >= len {
            self.progress = (self.progress - len).min(Tick::PER_TURNOVER);
            self.now = self.now.plus(1);
        }
        let header = headers.header(slot);
        let ghost = self.history.recall(header.hash);
        if let Some(Ghost { usage, rejected: true }) = ghost {
            let turnovers = f64::from(self.now.since(usage.last())) / Tick::PER_TURNOVER as f64;
            if turnovers < 1.0 {
                self.resize_window(if turnovers < self.window_share + MARGIN {
                    1.0
                } else {
                    FAR_RETURN
                });
            }
        }
        header.set_usage(Usage::new(
            self.now,
            ghost.map_or(0, |ghost| ghost.usage.count(self.now)) + 1,
        ));
        let earlier_use = ghost.map(|ghost| ghost.usage.last());
        header.set_policy_bits(Place { region: Region::Window, earlier_use }.bits());
        self.queues[Region::Window as usize].push(slot, headers);
        // Two for each insertion, so that a window that has shrunk gets there by and by.
        for _ in 0..2 {
            let window = self.queue(Region::Window);
            let Some(oldest) = window.oldest().filter(|_| window.len() > self.window_len()) else {
                break;
            };
            self.shift(oldest, Region::Protected, headers);
        }
    }

    pub(super) fn replace(&mut self, old: &Standing, new: SlotId, headers: &impl Headers) {
        let header = headers.header(new);
        header.set_usage(old.usage.touched(self.now));
        header.set_policy_bits(old.place.bits());
        self.queues[old.place.region as usize].put_between(old.neighbours, new, headers);
    }

    pub(super) fn remove(&mut self, slot: SlotId, evicted: bool, headers: &impl Headers) {
        let header = headers.header(slot);
        let region = Place::of(header).region;
        if evicted {
            self.history.fit(self.len());
        }
        if self.history.is_allocated() {
            let rejected = evicted && matches!(region, Region::Window);
            self.history.remember(header.hash, Ghost { usage: header.usage(), rejected });
        }
        self.queues[region as usize].remove(slot, headers);
        self.history.release_if_oversized(self.len());
    }

    /// Starts to fetch what an eviction for `hash` will most likely need, and returns the
    /// hash of its likeliest victim. In a large cache each of these is a trip to memory, and
    /// this way they overlap.
    #[inline]
    pub(super) fn prefetch(&self, hash: u32, headers: &impl Headers) -> Option<u32> {
        let victim = headers.header(self.queue(Region::Window).oldest()?).hash;
        self.history.prefetch(hash);
        self.history.prefetch(victim);
        self.queue(Region::Window).prefetch(headers);
        self.queue(Region::Probation).prefetch(headers);
        Some(victim)
    }

    pub(super) fn victim(&mut self, headers: &impl Headers) -> Option<SlotId> {
        let defender = self.defender(headers);
        let window_is_full = self.queue(Region::Window).len() >= self.window_len();
        if defender.is_some() && !window_is_full {
            return defender;
        }
        let (challenger, defender) = match (self.queue(Region::Window).oldest(), defender) {
            (Some(challenger), Some(defender)) => (challenger, defender),
            (challenger, defender) => return challenger.or(defender),
        };
        let (new, old) = (headers.header(challenger), headers.header(defender));
        let (usage, age) = (old.usage(), self.now.since(old.usage().last()));
        let more_recent = take_hit(new)
            || Place::of(new).earlier_use.is_some_and(|earlier| self.now.since(earlier) < age);
        if more_recent && new.usage().count(self.now) > usage.count(self.now) {
            self.shift(challenger, Region::Protected, headers);
            return Some(defender);
        }
        if age > MAX_AGE {
            old.set_usage(Usage::new(self.now.plus(Tick::MASK + 1 - MAX_AGE), 0));
        } else if more_recent {
            // It stays on its past alone, and that wears off quickly.
            old.set_usage(usage.halved());
        }
        self.shift(defender, Region::Probation, headers);
        Some(challenger)
    }

    /// The oldest entry on probation that has had no hit there.
    fn defender(&mut self, headers: &impl Headers) -> Option<SlotId> {
        let probation_len = ((self.len() as f64 * MARGIN) as usize).max(1);
        for _ in 0..MAX_SECOND_CHANCES {
            if self.queue(Region::Probation).len() < probation_len
                && let Some(oldest) = self.queue(Region::Protected).oldest()
            {
                let was_hit = take_hit(headers.header(oldest));
                self.shift(
                    oldest,
                    if was_hit { Region::Protected } else { Region::Probation },
                    headers,
                );
                continue;
            }
            let oldest = self.queue(Region::Probation).oldest()?;
            if !take_hit(headers.header(oldest)) {
                return Some(oldest);
            }
            self.shift(oldest, Region::Protected, headers);
            self.resize_window(-1.0);
        }
        if self.queue(Region::Probation).len() == 0 {
            self.shift(self.queue(Region::Protected).oldest()?, Region::Probation, headers);
        }
        self.queue(Region::Probation).oldest()
    }

    /// Moves an entry to the new end of a region.
    #[inline]
    fn shift(&mut self, slot: SlotId, region: Region, headers: &impl Headers) {
        let header = headers.header(slot);
        self.queues[Place::of(header).region as usize].remove(slot, headers);
        header.set_policy_bits(Place { region, earlier_use: None }.bits());
        self.queues[region as usize].push(slot, headers);
    }

    fn resize_window(&mut self, entries: f64) {
        let share = self.window_share + entries / self.len().max(1) as f64;
        self.window_share = share.clamp(MIN_WINDOW, MAX_WINDOW);
    }

    #[inline]
    fn window_len(&self) -> usize {
        ((self.len() as f64 * self.window_share) as usize).max(1)
    }

    #[inline]
    fn queue(&self, region: Region) -> &Queue {
        &self.queues[region as usize]
    }

    #[inline]
    fn len(&self) -> usize {
        self.queues.iter().map(Queue::len).sum()
    }
}

#[cfg(feature = "snapshot")]
impl Adaptive {
    pub(super) fn ranks(&self, headers: &impl Headers) -> Vec<(SlotId, Rank)> {
        let rank = |slot| {
            let usage = headers.header(slot).usage();
            let heat = Heat(2 * usage.count(self.now) as u8 + u8::from(usage.is_touched()));
            (slot, Rank { heat, recency: u32::from(Tick::MASK - self.now.since(usage.last())) })
        };
        self.queues
            .iter()
            .flat_map(|queue| from_oldest(queue.oldest(), headers))
            .map(rank)
            .collect()
    }

    /// The entry has won its place before, so it goes straight to the main space.
    pub(super) fn warm_to(&mut self, slot: SlotId, Heat(heat): Heat, headers: &impl Headers) {
        let usage = Usage::new(self.now, u16::from(heat / 2).max(1));
        headers.header(slot).set_usage(usage.with_touched(heat % 2 == 1));
        self.shift(slot, Region::Protected, headers);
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
