//! A hash index from a key's hash to slot numbers, for one writer and any number of readers.
//!
//! A bucket has six slot numbers, a 7-bit tag for each, and a count of
//! the entries that found it full and went on to the next. With that count a removal
//! needs no tombstone, so a cache that evicts all day never has to rebuild its index. Each of
//! those entries also sets one of eight bits, which ends most searches for an absent key at once.
//!
//! All but the slot numbers is one *control word*. Those words lie apart, so that a search for an
//! absent key reads a quarter of the index, which more often stays in the processor's cache.

use crate::rt::prefetch::prefetch;
use crate::rt::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// An entry's number within its shard.
pub(crate) type SlotId = u32;

const LANES: usize = 6;
const LOW_BITS: u64 = 0x0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
/// One overflow, in the byte above the tags. A count that has reached its limit stays there.
const OVERFLOW: u64 = 1 << 48;
const OVERFLOWS: u64 = 0xff * OVERFLOW;

/// What a quick look tells of a key.
pub(crate) enum Glance<T> {
    /// This may be the key's.
    Maybe(T),
    Absent,
    /// It takes a full search.
    Unknown,
}

pub(super) struct Index {
    controls: Box<[AtomicU64]>,
    slots: Box<[[AtomicU32; LANES]]>,
}

impl Index {
    /// The smallest index with room for `entries`.
    pub(super) fn with_room(entries: usize) -> Self {
        let buckets = (entries * 2).div_ceil(9).next_power_of_two();
        Self {
            controls: (0..buckets).map(|_| AtomicU64::default()).collect(),
            slots: (0..buckets).map(|_| Default::default()).collect(),
        }
    }

    /// How many entries fit: three quarters of the lanes.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.controls.len() * 9 / 2
    }

    /// Offers `accept` each slot that may hold this hash. Every slot offered was in the
    /// index at some moment of this call.
    #[inline]
    pub(super) fn find<R>(
        &self,
        hash: u32,
        mut accept: impl FnMut(SlotId) -> Option<R>,
    ) -> Option<R> {
        self.probe(hash, |at, lane| accept(self.slots[at][lane].load(Ordering::Acquire)))
    }

    /// The first slot that [`Index::find`] would offer. `meanwhile` runs
    /// as the hash's own bucket is on its way from memory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn glance(&self, hash: u32, meanwhile: impl FnOnce()) -> Glance<SlotId> {
        let home = self.home(hash);
        let Some(control) = self.controls.get(home) else { return Glance::Unknown };
        let Some(slots) = self.slots.get(home) else { return Glance::Unknown };
        prefetch(slots.as_ptr());
        let control = control.load(Ordering::Acquire);
        meanwhile();
        match slots.get(lowest_lane(candidates(control, hash))) {
            Some(slot) => Glance::Maybe(slot.load(Ordering::Acquire)),
            None if control & overflow_bit(hash) == 0 => Glance::Absent,
            None => self.glance_further(hash),
        }
    }

    #[cold]
    #[inline(never)]
    fn glance_further(&self, hash: u32) -> Glance<SlotId> {
        self.find(hash, Some).map_or(Glance::Absent, Glance::Maybe)
    }

    /// Starts to fetch the hash's bucket from memory.
    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.controls.as_ptr().wrapping_add(self.home(hash)));
        prefetch(self.slots.as_ptr().wrapping_add(self.home(hash)));
    }

    #[inline]
    pub(super) fn insert(&self, hash: u32, slot: SlotId) {
        let mut at = self.home(hash);
        loop {
            let control = self.controls[at].load(Ordering::Relaxed);
            let vacant = !control & HIGH_BITS;
            if vacant != 0 {
                let lane = lowest_lane(vacant);
                self.slots[at][lane].store(slot, Ordering::Release);
                self.controls[at].store(control | tag(hash) << (8 * lane), Ordering::Release);
                return;
            }
            let counted = control + if control & OVERFLOWS == OVERFLOWS { 0 } else { OVERFLOW };
            self.controls[at].store(counted | overflow_bit(hash), Ordering::Release);
            at = self.after(at);
        }
    }

    /// Points the lane of `old` at `new`, so that readers find one or the other.
    pub(super) fn replace(&self, hash: u32, old: SlotId, new: SlotId) {
        let (bucket, lane) = self.lane_of(hash, old);
        self.slots[bucket][lane].store(new, Ordering::Release);
    }

    #[inline]
    pub(super) fn remove(&self, hash: u32, slot: SlotId) {
        let (bucket, lane) = self.lane_of(hash, slot);
        let control = self.controls[bucket].load(Ordering::Relaxed);
        self.controls[bucket].store(control & !(0xff << (8 * lane)), Ordering::Release);
        let mut at = self.home(hash);
        while at != bucket {
            let passed = &self.controls[at];
            let control = passed.load(Ordering::Relaxed);
            match control & OVERFLOWS {
                OVERFLOWS => {}
                OVERFLOW => passed.store(control % OVERFLOW, Ordering::Release),
                _ => passed.store(control - OVERFLOW, Ordering::Release),
            }
            at = self.after(at);
        }
    }

    #[inline]
    fn lane_of(&self, hash: u32, slot: SlotId) -> (usize, usize) {
        self.probe(hash, |bucket, lane| {
            (self.slots[bucket][lane].load(Ordering::Relaxed) == slot).then_some((bucket, lane))
        })
        .expect("a live slot is in the index")
    }

    #[inline]
    fn probe<R>(&self, hash: u32, mut visit: impl FnMut(usize, usize) -> Option<R>) -> Option<R> {
        let home = self.home(hash);
        let mut at = home;
        loop {
            let control = self.controls[at].load(Ordering::Acquire);
            let mut lanes = candidates(control, hash);
            while lanes != 0 {
                if let Some(found) = visit(at, lowest_lane(lanes)) {
                    return Some(found);
                }
                lanes &= lanes - 1;
            }
            at = self.after(at);
            if control & overflow_bit(hash) == 0 || at == home {
                return None;
            }
        }
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.controls.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        (at + 1) & (self.controls.len() - 1)
    }
}

#[inline]
fn tag(hash: u32) -> u64 {
    u64::from(hash as u8 | 0x80)
}

/// The bit of the top byte that an entry with this hash sets in each bucket that it passes. The bits
/// are cleared with the bucket's last overflow.
#[inline]
fn overflow_bit(hash: u32) -> u64 {
    1 << (56 + (hash >> 7) % 8)
}

/// The high bit of each lane whose tag may be this hash's.
#[inline]
fn candidates(control: u64, hash: u32) -> u64 {
    // A byte is zero where the tag is equal. The borrow can also flag the lane above such a
    // byte, but never a vacant one, whose high bit is set here.
    let differences = control ^ (tag(hash) * LOW_BITS);
    differences.wrapping_sub(LOW_BITS) & !differences & HIGH_BITS
}

#[inline]
fn lowest_lane(lanes: u64) -> usize {
    lanes.trailing_zeros() as usize / 8
}
