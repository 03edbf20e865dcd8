//! Lets a recursion outgrow the default capacity while it runs.
//!
//! When such a cache is full, what a nested load stores is *pinned*: it takes no room and cannot
//! be evicted. When the outermost load ends, its pinned entries go to the policy like new ones.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use crate::flight::cycles::LoadId;
use crate::memory::shard::EntryRef;
use crate::memory::tier::Memory;
use crate::rt::clock::Clock;
use crate::rt::sync::lock_std;

pub(crate) struct Recursions {
    /// For the outermost load on each thread or task. Detached loads share their caller's.
    pinned: Mutex<HashMap<LoadId, Pins>>,
    has_pinned: AtomicBool,
    /// Whether no capacity was given. A capacity that was is strict.
    pub(crate) may_pin: AtomicBool,
}

#[derive(Clone, Default)]
struct Pins {
    /// With their keys' hashes.
    entries: Arc<Mutex<Vec<(u64, EntryRef)>>>,
    is_nested: bool,
}

impl Recursions {
    #[inline]
    pub(crate) fn has_pinned(&self) -> bool {
        self.has_pinned.load(Relaxed)
    }

    pub(crate) fn pin(&self, outermost: LoadId, hash: u64, entry: EntryRef) {
        let mut pinned = lock_std(&self.pinned);
        lock_std(&pinned.entry(outermost).or_default().entries).push((hash, entry));
        self.has_pinned.store(true, Relaxed);
    }

    /// Makes a detached load a part of the recursion that its caller is in, if any.
    pub(crate) fn adopt(&self, cache: usize, load: LoadId) {
        if self.may_pin.load(Relaxed)
            && let Some(outermost) = LoadId::outermost_around(cache)
        {
            let mut pinned = lock_std(&self.pinned);
            let pins = Pins { is_nested: true, ..pinned.entry(outermost).or_default().clone() };
            pinned.insert(load, pins);
            self.has_pinned.store(true, Relaxed);
        }
    }

    pub(crate) fn new(may_pin: bool) -> Self {
        Self {
            pinned: Mutex::default(),
            has_pinned: AtomicBool::new(false),
            may_pin: may_pin.into(),
        }
    }

    /// The outermost load for which this one's outcome is to be pinned, if any. `cache` is the
    /// address by which the thread knows the cache's loads.
    #[inline]
    pub(crate) fn outermost<S>(
        &self,
        memory: &Memory<S>,
        cache: usize,
        load: LoadId,
    ) -> Option<LoadId> {
        if !self.may_pin.load(Relaxed) || !memory.is_full() {
            return None;
        }
        let outermost = LoadId::outermost_in(cache).filter(|&outermost| outermost != load);
        outermost.or_else(|| (self.has_pinned() && self.is_adopted(load)).then_some(load))
    }

    #[cold]
    fn is_adopted(&self, load: LoadId) -> bool {
        lock_std(&self.pinned).get(&load).is_some_and(|pins| pins.is_nested)
    }

    /// Shrinks the cache again, if this load is the outermost of a recursion.
    #[cold]
    pub(crate) fn unpin<S>(&self, memory: &Memory<S>, clock: &Clock, load: LoadId) {
        let mut pinned = lock_std(&self.pinned);
        let Some(Pins { entries, .. }) = pinned.remove(&load) else { return };
        self.has_pinned.store(!pinned.is_empty(), Relaxed);
        drop(pinned);
        let Some(entries) = Arc::into_inner(entries) else { return };
        let now = clock.now();
        for (hash, entry) in std::mem::take(&mut *lock_std(&entries)) {
            memory.lock(hash).unpin(hash, entry, now);
        }
    }
}
