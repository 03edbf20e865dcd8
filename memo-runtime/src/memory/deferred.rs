//! What a change leaves for after its shard's lock is released: all that runs the user's code.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use crate::memory::readers;
use crate::memory::table::{Garbage, Record, Which};
use crate::memory::tier::{Memory, State};
use crate::rt::runtimes::Visitor;
use crate::rt::sync::back_off;
use crate::rt::{clock, timer};
use crate::types::erased::Erased;
use crate::types::removal::RemovalCause;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// The most removed entries that a shard leaves unfreed, apart from those that someone is using.
pub(super) const FREE_BATCH: usize = 64;

/// How long an invalidation waits for another thread's `Clone`, `on_remove` or `Drop` of the value.
const MAX_DROP_WAIT: Nanos = 1_000 * MILLISECOND;
/// How often it looks again without leaving its thread, and how long it pauses after that.
const SPINS: u32 = 120;
const DROP_POLL: Duration = Duration::from_micros(250);

std::thread_local! {
    /// Whether this thread is in an `on_remove`, or in the `Drop` of an entry. From there it must
    /// neither wait for entries to be dropped nor start a sweep, which would start the next.
    static REMOVING: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn is_removing() -> bool {
    REMOVING.get()
}

/// Restores [`REMOVING`] when it is dropped.
struct Removing(bool);

impl Removing {
    fn enter() -> Self {
        Self(REMOVING.replace(true))
    }
}

impl Drop for Removing {
    fn drop(&mut self) {
        REMOVING.set(self.0);
    }
}

/// Whether this thread may wait for entries to be dropped. It may not if it has some itself.
pub(super) fn may_wait() -> bool {
    !is_removing() && !readers::is_reading()
}

/// When the removed entries of a shard are to be freed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Freeing {
    /// There are none, or the housekeeper knows of them.
    Arranged,
    ByHousekeeper,
    Now,
}

/// The work that is left. Dropping this does it.
pub(crate) struct Deferred<'a, S> {
    pub(super) memory: &'a Memory<S>,
    pub(super) shard: usize,
    pub(super) leftovers: Option<Box<Leftovers<'a, S>>>,
    pub(super) sweep_by: Nanos,
    pub(super) freeing: Freeing,
}

pub(super) struct Leftovers<'a, S> {
    /// Each removal that somebody is to hear of, and whether its entry is in `entries`.
    pub(super) removals: Vec<(u32, RemovalCause, bool)>,
    /// The entries for `on_remove`. Other threads go on freeing the rest meanwhile.
    pub(super) entries: Option<Garbage<'a, State<S>>>,
    /// An entry that was turned away.
    pub(super) refused: Option<(Erased, Record)>,
    /// Whether an entry has been stored in room that another shard is to make.
    pub(super) evicts_elsewhere: bool,
}

impl<'a, S> Deferred<'a, S> {
    #[inline]
    pub(super) fn new(memory: &'a Memory<S>, shard: usize) -> Self {
        Self { memory, shard, leftovers: None, sweep_by: NEVER, freeing: Freeing::Arranged }
    }

    pub(super) fn leftovers(&mut self) -> &mut Leftovers<'a, S> {
        let empty = || {
            Box::new(Leftovers {
                removals: Vec::new(),
                entries: None,
                refused: None,
                evicts_elsewhere: false,
            })
        };
        self.leftovers.get_or_insert_with(empty)
    }

    #[inline]
    pub(super) fn free(&mut self, when: Freeing) {
        if when > self.freeing {
            self.freeing = when;
        }
    }

    /// Runs other user code first. That code must not wait for the entries that are kept here.
    #[inline]
    pub(crate) fn after(self, first: impl FnOnce()) {
        let _removing = self.leftovers.is_some().then(Removing::enter);
        first();
    }

    #[inline(always)]
    pub(super) fn finish(self) {
        if self.has_work() { drop(self) } else { std::mem::forget(self) }
    }

    #[inline(always)]
    fn has_work(&self) -> bool {
        self.sweep_by != NEVER || self.freeing != Freeing::Arranged || self.leftovers.is_some()
    }

    #[inline(never)]
    fn run(&mut self) {
        let memory = self.memory;
        if self.sweep_by != NEVER {
            memory.sweep_by(self.sweep_by);
        }
        let _removing = Removing::enter();
        if self.leftovers.as_ref().is_some_and(|left| left.evicts_elsewhere) {
            memory.evict_from_fullest(self.shard);
        }
        if let Some(entries) = self.leftovers.take().and_then(|left| left.report(memory)) {
            let mut writer = memory.table.write(self.shard);
            let was_empty = writer.backlog() == 0;
            writer.put_back(entries);
            if writer.backlog() >= FREE_BATCH {
                self.free(Freeing::Now);
            } else if was_empty {
                self.free(Freeing::ByHousekeeper);
            }
        }
        match self.freeing {
            Freeing::Arranged => {}
            Freeing::ByHousekeeper => memory.sweep_soon(),
            Freeing::Now => memory.free_removed(self.shard),
        }
    }
}

impl<S> Drop for Deferred<'_, S> {
    #[inline]
    fn drop(&mut self) {
        if self.has_work() {
            self.run();
        }
    }
}

impl<'a, S> Leftovers<'a, S> {
    /// Tells `on_remove` and the observers, and returns the entries that were kept for that.
    fn report(self, memory: &Memory<S>) -> Option<Garbage<'a, State<S>>> {
        let mut entries = self.entries.iter().flat_map(Garbage::entries);
        let mut visitor = Visitor::default();
        for (hash, cause, is_kept) in self.removals {
            if let Some(entry) = is_kept.then(|| entries.next()).flatten()
                && let Some((on_remove, value)) = memory.on_remove.as_ref().zip(entry.value())
            {
                // The caller at hand did not ask for this entry, so a panic is not its own.
                let tell = AssertUnwindSafe(|| on_remove(entry.key(), value, cause));
                visitor.run(entry.header().runtime(), || drop(catch_unwind(tell)));
            }
            memory.reporter.removed(hash, cause);
        }
        drop(entries);
        // Its outcome may be an error, whose `Drop` nothing else guards.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(self.refused)));
        self.entries
    }
}

/// Some of the entries that had been removed from a shard at some moment.
pub(crate) struct Removed {
    pub(super) shard: usize,
    pub(super) before: u64,
    pub(super) which: Which,
}

impl<S> Memory<S> {
    /// Frees the removed entries that no reader holds. The housekeeper tries again for the rest.
    fn free_removed(&self, shard: usize) {
        let mut writer = self.table.write(shard);
        writer.shrink();
        let garbage = writer.take_garbage();
        let (entries, state) = writer.split();
        state.unfreed = 0;
        state.doorkeeper.release_if_oversized(entries.len());
        drop(writer);
        if garbage.free() {
            self.sweep_soon();
        }
    }

    /// Returns once these entries have been dropped, by this thread or another. It gives up on
    /// user code that does not let go of one, since that code may be waiting for this caller.
    pub(crate) async fn wait_until_dropped(&self, removed: impl IntoIterator<Item = Removed>) {
        let mut deadline = None;
        for Removed { shard, before, which } in removed {
            let is_pending = || self.table.write(shard).has_undropped(before, which);
            for attempt in (0..).take_while(|_| is_pending()) {
                let now = clock::exact();
                if now > *deadline.get_or_insert(now + MAX_DROP_WAIT) {
                    return;
                }
                // A test's paused clock would jump ahead during a pause, and shuttle has no timers.
                if attempt < SPINS || cfg!(test) || timer::is_simulated() {
                    back_off(attempt);
                } else {
                    timer::sleep(DROP_POLL * (attempt / SPINS).min(8)).await;
                }
                Deferred::new(self, shard).free(Freeing::Now);
            }
        }
    }
}
