//! What is remembered of keys that are not in the cache: TinyLFU's sketch, with recency.
//!
//! A key is a 16-bit fingerprint in a bucket of eight, newest first. A bucket's last place
//! changes hands an eighth as often as the others, which keeps a sample of keys for long
//! enough to notice a loop many times the size of the cache.

use crate::memory::usage::{Tick, Usage};
use crate::rt::prefetch::prefetch;

const WAYS: usize = 8;
/// Entries of the cache for each bucket: 1.6 remembered keys, or 6.4 bytes, for each entry.
const ENTRIES_PER_BUCKET: usize = 5;

#[derive(Clone, Copy, Default)]
#[repr(align(32))]
struct Bucket([u32; WAYS]);

/// A key that has left.
#[derive(Clone, Copy)]
pub(super) struct Ghost {
    pub(super) usage: Usage,
    /// It left from the window, without getting into the main space.
    pub(super) rejected: bool,
}

/// Allocated when the first key is remembered, so a cache that never fills has none.
#[derive(Default)]
pub(in crate::memory) struct History {
    buckets: Box<[Bucket]>,
    remembered: u32,
}

impl History {
    #[inline]
    pub(super) fn is_allocated(&self) -> bool {
        !self.buckets.is_empty()
    }

    /// Starts afresh if a cache of `entries` is far from the size that this was made for.
    #[inline]
    pub(super) fn fit(&mut self, entries: usize) {
        let made_for = self.buckets.len() * ENTRIES_PER_BUCKET;
        if entries < made_for.div_ceil(2) || entries > made_for * 2 {
            self.refit(entries);
        }
    }

    #[cold]
    fn refit(&mut self, entries: usize) {
        let wanted = entries.div_ceil(ENTRIES_PER_BUCKET).max(2);
        if !(wanted / 2..=wanted * 2).contains(&self.buckets.len()) {
            self.buckets = vec![Bucket::default(); wanted].into();
        }
    }

    /// Frees the memory once the cache has all but emptied.
    #[inline]
    pub(in crate::memory) fn release_if_oversized(&mut self, entries: usize) {
        if entries < self.buckets.len() / 4 {
            self.buckets = Box::default();
        }
    }

    #[inline]
    pub(super) fn remember(&mut self, hash: u32, ghost: Ghost) {
        self.remembered = self.remembered.wrapping_add(1);
        let displaces_last = self.remembered.is_multiple_of(8);
        let Some(bucket) = self.bucket(hash) else { return };
        // A ghost is never touched, so that bit of its usage holds `rejected`.
        let bits = ghost.usage.with_touched(ghost.rejected).0;
        let [a, b, c, d, e, f, g, h] = *bucket;
        let last = if displaces_last || h == 0 { g } else { h };
        *bucket = [fingerprint(hash) << 16 | u32::from(bits), a, b, c, d, e, f, last];
    }

    /// Forgets a key that has come back, and returns what was known of it.
    #[inline]
    pub(super) fn recall(&mut self, hash: u32) -> Option<Ghost> {
        let bucket = self.bucket(hash)?;
        let at = bucket.iter().position(|way| way >> 16 == fingerprint(hash))?;
        let usage = Usage(bucket[at] as u16);
        let end = (WAYS - 2).max(at);
        bucket.copy_within(at + 1..=end, at);
        bucket[end] = 0;
        Some(Ghost { usage: usage.with_touched(false), rejected: usage.is_touched() })
    }

    /// As a doorkeeper: whether this key was turned away lately. If not, it has been now.
    pub(in crate::memory) fn seen_before(&mut self, hash: u32, entries: usize) -> bool {
        self.fit(entries);
        let seen = self.recall(hash).is_some();
        if !seen {
            self.remember(hash, Ghost { usage: Usage::new(Tick::default(), 1), rejected: true });
        }
        seen
    }

    #[inline]
    fn bucket(&mut self, hash: u32) -> Option<&mut [u32; WAYS]> {
        self.buckets.get_mut(self.home(hash)).map(|bucket| &mut bucket.0)
    }

    /// Starts to fetch the hash's bucket from memory.
    #[inline]
    pub(super) fn prefetch(&self, hash: u32) {
        prefetch(self.buckets.as_ptr().wrapping_add(self.home(hash)));
    }

    #[inline]
    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.buckets.len() as u64) >> 32) as usize
    }
}

/// Never zero, which marks an empty place.
#[inline]
fn fingerprint(hash: u32) -> u32 {
    (hash & 0xffff).max(1)
}
