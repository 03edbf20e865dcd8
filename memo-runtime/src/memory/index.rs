//! A hash index from a key's hash to slot numbers, for one writer and any number of readers.
//!
//! A bucket is half a cache line: six slot numbers, a 7-bit tag for each, and a count of
//! the entries that found it full and went on to the next. With that count a removal
//! needs no tombstone, so a cache that evicts all day never has to rebuild its index.

use crate::rt::prefetch::prefetch;
use crate::rt::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// An entry's number within its shard.
pub(crate) type SlotId = u32;

const LANES: usize = 6;
const LOW_BITS: u64 = 0x0101_0101_0101;
const HIGH_BITS: u64 = LOW_BITS << 7;
/// One overflow, in the 16 bits above the tags.
const OVERFLOW: u64 = 1 << 48;

#[derive(Default)]
#[repr(align(32))]
struct Bucket {
    control: AtomicU64,
    slots: [AtomicU32; LANES],
}

/// What a look at one bucket tells of a key.
pub(crate) enum Glance<T> {
    /// This may be the key's.
    Maybe(T),
    Absent,
    /// It may be in a later bucket.
    Unknown,
}

pub(super) struct Index {
    buckets: Box<[Bucket]>,
}

impl Index {
    /// The smallest index with room for `entries`.
    pub(super) fn with_room(entries: usize) -> Self {
        let buckets = (entries * 2).div_ceil(9).next_power_of_two();
        Self { buckets: (0..buckets).map(|_| Bucket::default()).collect() }
    }

    /// How many entries fit: three quarters of the lanes.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.buckets.len() * 9 / 2
    }

    /// Offers `accept` each slot that may hold this hash. Every slot offered was in the
    /// index at some moment of this call.
    #[inline]
    pub(super) fn find<R>(
        &self,
        hash: u32,
        mut accept: impl FnMut(SlotId) -> Option<R>,
    ) -> Option<R> {
        self.probe(hash, |bucket, lane| accept(bucket.slots[lane].load(Ordering::Acquire)))
    }

    /// The first slot that [`Index::find`] would offer from the hash's own bucket. `meanwhile` runs
    /// as that bucket is on its way from memory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn glance(&self, hash: u32, meanwhile: impl FnOnce()) -> Glance<SlotId> {
        let Some(bucket) = self.buckets.get(self.home(hash)) else { return Glance::Unknown };
        let control = bucket.control.load(Ordering::Acquire);
        meanwhile();
        match bucket.slots.get(lowest_lane(candidates(control, hash))) {
            Some(slot) => Glance::Maybe(slot.load(Ordering::Acquire)),
            None if control < OVERFLOW => Glance::Absent,
            None => Glance::Unknown,
        }
    }

    /// Starts to fetch the hash's bucket from memory.
    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.home(hash)));
    }

    #[inline]
    pub(super) fn insert(&self, hash: u32, slot: SlotId) {
        let mut at = self.home(hash);
        loop {
            let bucket = &self.buckets[at];
            let control = bucket.control.load(Ordering::Relaxed);
            let vacant = !control & HIGH_BITS;
            if vacant != 0 {
                let lane = lowest_lane(vacant);
                bucket.slots[lane].store(slot, Ordering::Release);
                bucket.control.store(control | tag(hash) << (8 * lane), Ordering::Release);
                return;
            }
            // A count that has reached its limit stays there.
            bucket
                .control
                .store(control.checked_add(OVERFLOW).unwrap_or(control), Ordering::Release);
            at = self.after(at);
        }
    }

    /// Points the lane of `old` at `new`, so that readers find one or the other.
    pub(super) fn replace(&self, hash: u32, old: SlotId, new: SlotId) {
        let (bucket, lane) = self.lane_of(hash, old);
        bucket.slots[lane].store(new, Ordering::Release);
    }

    #[inline]
    pub(super) fn remove(&self, hash: u32, slot: SlotId) {
        let (bucket, lane) = self.lane_of(hash, slot);
        let control = bucket.control.load(Ordering::Relaxed);
        bucket.control.store(control & !(0xff << (8 * lane)), Ordering::Release);
        let mut at = self.home(hash);
        while !std::ptr::eq(&self.buckets[at], bucket) {
            let passed = &self.buckets[at].control;
            let control = passed.load(Ordering::Relaxed);
            if control.checked_add(OVERFLOW).is_some() {
                passed.store(control - OVERFLOW, Ordering::Release);
            }
            at = self.after(at);
        }
    }

    #[inline]
    fn lane_of(&self, hash: u32, slot: SlotId) -> (&Bucket, usize) {
        self.probe(hash, |bucket, lane| {
            (bucket.slots[lane].load(Ordering::Relaxed) == slot).then_some((bucket, lane))
        })
        .expect("a live slot is in the index")
    }

    #[inline]
    fn probe<'a, R>(
        &'a self,
        hash: u32,
        mut visit: impl FnMut(&'a Bucket, usize) -> Option<R>,
    ) -> Option<R> {
        let home = self.home(hash);
        let mut at = home;
        loop {
            let bucket = &self.buckets[at];
            let control = bucket.control.load(Ordering::Acquire);
            let mut lanes = candidates(control, hash);
            while lanes != 0 {
                if let Some(found) = visit(bucket, lowest_lane(lanes)) {
                    return Some(found);
                }
                lanes &= lanes - 1;
            }
            at = self.after(at);
            if control < OVERFLOW || at == home {
                return None;
            }
        }
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, at: usize) -> usize {
        (at + 1) & (self.buckets.len() - 1)
    }
}

#[inline]
fn tag(hash: u32) -> u64 {
    u64::from(hash as u8 | 0x80)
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
