//! Keeps a load from waiting for itself, directly or through other loads.
//!
//! Each thread knows the loads whose bodies it is inside. When a call from such a body
//! waits, those loads depend on the one waited for. A wait that would close a circle of
//! dependencies is refused, and the call runs the body instead.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::rt::sync::{lock_std, thread_local};

/// One run of a body. The keys of a batch share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LoadId(u64);

thread_local! {
    /// The load that this thread is in, and those around that one. Most threads have none of the
    /// latter, and so never touch the list.
    static INNERMOST: Cell<Option<LoadId>> = const { Cell::new(None) };
    static OUTER: RefCell<Vec<LoadId>> = const { RefCell::new(Vec::new()) };
    static NEXT_ID: Cell<u64> = const { Cell::new(0) };
}

/// For each load and one that it waits for, the number of such waits.
static WAITS: Mutex<BTreeMap<(LoadId, LoadId), usize>> = Mutex::new(BTreeMap::new());

fn innermost() -> Option<LoadId> {
    INNERMOST.try_with(Cell::get).ok().flatten()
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
            Self(next.replace(next.get() + 1))
        })
    }

    /// Whether this thread is in the body of some load.
    pub(crate) fn is_inside_any() -> bool {
        innermost().is_some()
    }

    /// Marks what this thread does, until the guard is dropped, as a part of this load's body.
    #[inline]
    pub(crate) fn enter(self) -> Inside {
        let outer = INNERMOST.try_with(|innermost| innermost.replace(Some(self))).ok().flatten();
        if let Some(outer) = outer {
            let _ = OUTER.try_with(|all| all.borrow_mut().push(outer));
        }
        Inside { is_nested: outer.is_some(), on_this_thread: PhantomData }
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
        let pop = || OUTER.try_with(|all| all.borrow_mut().pop()).ok().flatten();
        let outer = if self.is_nested { pop() } else { None };
        let _ = INNERMOST.try_with(|innermost| innermost.set(outer));
    }
}

/// The record that the loads around a call wait for another. Dropping it ends the record.
pub(crate) struct Dependency {
    waiting: Vec<LoadId>,
    on: LoadId,
}

impl Dependency {
    /// `None` if `load` is, or waits for, a load that this thread is inside.
    pub(crate) fn on(load: LoadId) -> Option<Self> {
        let mut waiting = OUTER.try_with(|outer| outer.borrow().clone()).unwrap_or_default();
        waiting.extend(innermost());
        if !waiting.is_empty() {
            let mut waits = lock_std(&WAITS);
            let (mut ahead, mut seen) = (vec![load], BTreeSet::new());
            while let Some(next) = ahead.pop() {
                if waiting.contains(&next) {
                    return None;
                }
                let edges = waits.range((next, LoadId(0))..=(next, LoadId(u64::MAX)));
                ahead.extend(edges.map(|(&(_, on), _)| on).filter(|&on| seen.insert(on)));
            }
            for &waiter in &waiting {
                *waits.entry((waiter, load)).or_default() += 1;
            }
        }
        Some(Self { waiting, on: load })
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
