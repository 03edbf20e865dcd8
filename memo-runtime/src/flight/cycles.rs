//! Keeps a load from waiting for itself, directly or through other loads.
//!
//! Each thread knows the loads whose bodies it is inside. When a call from such a body
//! waits, those loads depend on the one waited for. A wait that would close a circle of
//! dependencies is refused, and the call runs the body instead.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::num::NonZeroU64;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use smallvec::{SmallVec, smallvec};

use crate::rt::sync::{lock_std, thread_local};

/// One run of a body. The keys of a batch share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LoadId(NonZeroU64);

/// A load that a thread is in.
#[derive(Clone, Copy)]
struct Frame {
    load: LoadId,
    /// The address of its cache, or zero where that does not matter.
    cache: usize,
}

thread_local! {
    /// The load that this thread is in, and those around that one. Most threads have none of the
    /// latter, and so never touch the list.
    static INNERMOST: Cell<Option<Frame>> = const { Cell::new(None) };
    static OUTER: RefCell<Vec<Frame>> = const { RefCell::new(Vec::new()) };
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
}

/// For each load and one that it waits for, the number of such waits.
type Waits = BTreeMap<(LoadId, LoadId), usize>;

static WAITS: Mutex<Waits> = Mutex::new(BTreeMap::new());

fn innermost() -> Option<LoadId> {
    INNERMOST.try_with(Cell::get).ok().flatten().map(|frame| frame.load)
}

/// Every load that this thread is in.
fn enclosing() -> SmallVec<[LoadId; 1]> {
    let outer = OUTER.try_with(|outer| outer.borrow().iter().map(|frame| frame.load).collect());
    let mut loads: SmallVec<_> = outer.unwrap_or_default();
    loads.extend(innermost());
    loads
}

/// Whether `load` is one of `others`, or waits for one through any number of loads.
fn leads_to(waits: &Waits, load: LoadId, others: &[LoadId]) -> bool {
    let (mut ahead, mut seen) = (vec![load], BTreeSet::new());
    while let Some(next) = ahead.pop() {
        if others.contains(&next) {
            return true;
        }
        let edges = waits.range((next, LoadId(NonZeroU64::MIN))..=(next, LoadId(NonZeroU64::MAX)));
        ahead.extend(edges.map(|(&(_, on), _)| on).filter(|&on| seen.insert(on)));
    }
    false
}

impl LoadId {
    #[inline]
    pub(crate) fn new() -> Self {
        // Threads take ids in blocks, so that loads share no counter.
        const BLOCK: u64 = 1 << 16;
        static BLOCKS: AtomicU64 = AtomicU64::new(0);
        NEXT_ID.with(|next| {
            if next.get().is_multiple_of(BLOCK) {
                next.set(BLOCKS.fetch_add(BLOCK, Ordering::Relaxed));
            }
            Self(NonZeroU64::MIN.saturating_add(next.replace(next.get() + 1)))
        })
    }

    /// Whether this thread is in the body of some load.
    pub(crate) fn is_inside_any() -> bool {
        innermost().is_some()
    }

    /// Marks what this thread does, until the guard is dropped, as a part of this load's body.
    #[inline]
    pub(crate) fn enter(self) -> Inside {
        self.enter_in(0)
    }

    /// [`LoadId::enter`] for the body of a cache with this address.
    #[inline]
    pub(crate) fn enter_in(self, cache: usize) -> Inside {
        let frame = Some(Frame { load: self, cache });
        let outer = INNERMOST.try_with(|innermost| innermost.replace(frame)).ok().flatten();
        if let Some(outer) = outer {
            let _ = OUTER.try_with(|all| all.borrow_mut().push(outer));
        }
        Inside { is_nested: outer.is_some(), on_this_thread: PhantomData }
    }

    /// The outermost load that this thread is in, of the cache with this address.
    pub(crate) fn outermost_around(cache: usize) -> Option<Self> {
        let innermost =
            INNERMOST.try_with(Cell::get).ok().flatten().filter(|frame| frame.cache == cache);
        Self::outermost_in(cache).or(innermost.map(|frame| frame.load))
    }

    /// The outermost load of this cache that the thread's current load is nested in.
    #[inline]
    pub(crate) fn outermost_in(cache: usize) -> Option<Self> {
        let first = |outer: &RefCell<Vec<Frame>>| {
            Some(outer.borrow().iter().find(|frame| frame.cache == cache)?.load)
        };
        OUTER.try_with(first).ok().flatten()
    }

    /// Runs `work` as a part of this load's body.
    pub(crate) fn inside<T>(self, work: impl FnOnce() -> T) -> T {
        let _inside = self.enter();
        work()
    }

    /// Polls a future as a part of this load's body.
    pub(crate) fn within<F: Future + Unpin>(
        self,
        mut future: F,
    ) -> impl Future<Output = F::Output> {
        std::future::poll_fn(move |cx| {
            let _inside = self.enter();
            std::pin::Pin::new(&mut future).poll(cx)
        })
    }
}

/// Not `Send`, so that it cannot be held across an `await`.
pub(crate) struct Inside {
    is_nested: bool,
    on_this_thread: PhantomData<*const ()>,
}

impl Drop for Inside {
    #[inline]
    fn drop(&mut self) {
        if self.is_nested {
            return leave_nested();
        }
        let _ = INNERMOST.try_with(|innermost| innermost.set(None));
    }
}

#[inline(never)]
fn leave_nested() {
    let outer = OUTER.try_with(|all| all.borrow_mut().pop()).ok().flatten();
    let _ = INNERMOST.try_with(|innermost| innermost.set(outer));
}

/// The record that the loads around a call wait for another. Dropping it ends the record.
pub(crate) struct Dependency {
    waiting: SmallVec<[LoadId; 1]>,
    on: LoadId,
}

impl Dependency {
    /// `None` if `load` is, or waits for, a load that this thread is inside.
    pub(crate) fn on(load: LoadId) -> Option<Self> {
        let waiting = enclosing();
        if !waiting.is_empty() {
            let mut waits = lock_std(&WAITS);
            if leads_to(&waits, load, &waiting) {
                return None;
            }
            for &waiter in &waiting {
                *waits.entry((waiter, load)).or_default() += 1;
            }
        }
        Some(Self { waiting, on: load })
    }

    /// Whether [`Dependency::on`] would refuse.
    pub(crate) fn would_close_circle(load: LoadId) -> bool {
        let waiting = enclosing();
        !waiting.is_empty() && leads_to(&lock_std(&WAITS), load, &waiting)
    }

    /// Records that `waiter` waits for another load, without looking for a circle.
    pub(crate) fn between(waiter: LoadId, on: LoadId) -> Self {
        *lock_std(&WAITS).entry((waiter, on)).or_default() += 1;
        Self { waiting: smallvec![waiter], on }
    }
}

impl Drop for Dependency {
    fn drop(&mut self) {
        if self.waiting.is_empty() {
            return;
        }
        let mut waits = lock_std(&WAITS);
        for &waiter in &self.waiting {
            if let Some(count @ 2..) = waits.remove(&(waiter, self.on)) {
                waits.insert((waiter, self.on), count - 1);
            }
        }
    }
}
