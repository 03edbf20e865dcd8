//! The 32 bytes that every entry carries beside its key and value.
//!
//! Relaxed atomics throughout: each field stands alone, and a lost update of `usage` only
//! blurs the eviction policy's picture.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64};

use crate::memory::index::SlotId;
use crate::memory::usage::{Tick, Usage};
use crate::rt::prefetch::prefetch;
use crate::rt::runtimes::RuntimeId;
use crate::types::time::{MILLISECOND, Nanos};

/// The end of a list.
pub(super) const NO_SLOT: SlotId = SlotId::MAX;

const REFRESHING: u16 = 1 << 15;
/// The one policy bit that no policy uses.
const PINNED: u16 = 1 << 14;

pub(crate) struct Header {
    expires: AtomicU64,
    pub(super) hash: u32,
    usage: AtomicU16,
    /// [`REFRESHING`], and 15 bits for the policy. Written only under the shard's lock.
    flags: AtomicU16,
    /// Its neighbours in one of the policy's queues.
    pub(super) older: AtomicU32,
    pub(super) newer: AtomicU32,
    pub(crate) pause: Pause,
    /// From the lowest bit up: the [`Kind`] (2 bits), the runtime that loaded it (8 bits), whether
    /// it has a lifetime of its own, and a number that counts the shard's insertions.
    stamp: u32,
}

/// What an entry holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Value,
    Absent,
    Error,
}

/// Finds the header of a live slot, which is all that a policy sees of an entry.
pub(super) trait Headers {
    fn header(&self, slot: SlotId) -> &Header;
}

impl Header {
    #[inline]
    pub(super) fn new(
        hash: u32,
        expires: Nanos,
        kind: Kind,
        runtime: RuntimeId,
        has_own_lifetime: bool,
        serial: u32,
    ) -> Self {
        Self {
            expires: AtomicU64::new(expires),
            hash,
            usage: AtomicU16::new(0),
            flags: AtomicU16::new(0),
            older: AtomicU32::new(NO_SLOT),
            newer: AtomicU32::new(NO_SLOT),
            pause: Pause::default(),
            stamp: serial << 11
                | u32::from(has_own_lifetime) << 10
                | u32::from(runtime.0) << 2
                | kind as u32,
        }
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        match self.stamp & 3 {
            0 => Kind::Value,
            1 => Kind::Absent,
            _ => Kind::Error,
        }
    }

    #[inline]
    pub(crate) fn has_value(&self) -> bool {
        self.kind() == Kind::Value
    }

    #[inline]
    pub(super) fn runtime(&self) -> RuntimeId {
        RuntimeId((self.stamp >> 2) as u8)
    }

    /// Whether `set_with_ttl` gave it its deadline. Unless its cache keeps lifetimes, it then
    /// neither slides nor is refreshed early.
    pub(crate) fn has_own_lifetime(&self) -> bool {
        self.stamp >> 10 & 1 == 1
    }

    /// Whether it is kept for a running recursion: outside the capacity, and unknown to the policy.
    #[inline]
    pub(super) fn is_pinned(&self) -> bool {
        self.policy_bits() & PINNED != 0
    }

    pub(super) fn set_pinned(&self, is_pinned: bool) {
        self.set_policy_bits(if is_pinned { PINNED } else { 0 });
    }

    /// Starts to fetch it. It may lie across two cache lines.
    #[inline]
    pub(super) fn prefetch(&self) {
        let start = std::ptr::from_ref(self).cast::<u8>();
        prefetch(start);
        prefetch(start.wrapping_add(size_of::<Self>() - 1));
    }

    /// Tells it from the other entries that its slot has held.
    #[inline]
    pub(super) fn stamp(&self) -> u32 {
        self.stamp
    }

    #[inline]
    pub(crate) fn expires(&self) -> Nanos {
        self.expires.load(Relaxed)
    }

    pub(crate) fn extend_to(&self, expires: Nanos) {
        if expires > self.expires() {
            self.expires.fetch_max(expires, Relaxed);
        }
    }

    pub(super) fn shorten_to(&self, expires: Nanos) {
        self.expires.fetch_min(expires, Relaxed);
    }

    /// Whether a load of this key is running, so that hits need not try to start one.
    pub(crate) fn is_refreshing(&self) -> bool {
        self.flags.load(Relaxed) & REFRESHING != 0
    }

    pub(crate) fn set_refreshing(&self, refreshing: bool) {
        self.flags.store(self.policy_bits() | if refreshing { REFRESHING } else { 0 }, Relaxed);
    }

    /// Notes a hit. It writes at most once a tick, so hot entries stay in every core's cache.
    #[inline]
    pub(super) fn touch(&self, now: Tick) {
        let usage = self.usage();
        if !usage.is_touched_at(now) {
            self.mark(usage, now);
        }
    }

    #[cold]
    #[inline(never)]
    fn mark(&self, usage: Usage, now: Tick) {
        self.set_usage(usage.touched(now));
    }

    #[inline]
    pub(super) fn usage(&self) -> Usage {
        Usage(self.usage.load(Relaxed))
    }

    #[inline]
    pub(super) fn set_usage(&self, usage: Usage) {
        self.usage.store(usage.0, Relaxed);
    }

    #[inline]
    pub(super) fn policy_bits(&self) -> u16 {
        self.flags.load(Relaxed) & !REFRESHING
    }

    #[inline]
    pub(super) fn set_policy_bits(&self, bits: u16) {
        self.flags.store(self.flags.load(Relaxed) & REFRESHING | bits, Relaxed);
    }
}

/// The end of the pause after a failed load: wrapping milliseconds, or zero for none.
#[derive(Default)]
pub(crate) struct Pause(AtomicU32);

impl Pause {
    /// About 24 days: half of what 32 bits of milliseconds can tell apart.
    pub(crate) const MAX: Nanos = (u32::MAX / 2) as Nanos * MILLISECOND;

    pub(crate) fn start(&self, now: Nanos, length: Nanos) {
        if length > 0 {
            let end = now.saturating_add(length).div_ceil(MILLISECOND) as u32;
            self.0.store(end.max(1), Relaxed);
        }
    }

    pub(crate) fn is_running(&self, now: Nanos, length: Nanos) -> bool {
        let end = self.0.load(Relaxed);
        let left = Nanos::from(end.wrapping_sub((now / MILLISECOND) as u32));
        // `now` may be a little older than the time that the pause was started with.
        end != 0 && (1..=length / MILLISECOND + 1_000).contains(&left)
    }
}
