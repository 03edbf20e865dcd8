//! Lets a writer learn what lock-free readers are looking at: hazard pointers (Michael, 2004).
//!
//! Each reader has a [`Record`] on a cache line of its own. It first announces the shard that it
//! searches, and then narrows that to the one entry that it found. A search runs none of the
//! user's code, so a writer can wait for it. A key's `Eq` and a value's `Clone` run afterwards, and
//! however slow they are, they hold up that entry alone.
//!
//! There is no `unsafe` here, but the table's safety rests on this file and on `readers`.

use std::marker::PhantomData;

use once_cell::race::OnceBox;

use crate::rt::sync::atomic::{AtomicBool, AtomicUsize, Ordering, fence};
use crate::rt::sync::back_off;

const IDLE: usize = 0;
const BLOCK: usize = 8;

/// What one reader is looking at.
#[repr(align(64))]
pub(super) struct Record {
    /// [`IDLE`], or the address of a shard or of an entry.
    address: AtomicUsize,
    /// Whether a thread has it as its own.
    is_owned: AtomicBool,
    /// Threads' own records count up from zero, and spare ones down from the top.
    pub(super) number: usize,
}

impl Record {
    fn new(number: usize) -> Self {
        Self { address: AtomicUsize::new(IDLE), is_owned: AtomicBool::new(false), number }
    }

    /// Only its owner gets an answer that stays true.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.address.load(Ordering::Relaxed) == IDLE
    }

    /// Lets another thread own it.
    pub(super) fn disown(&self) {
        self.is_owned.store(false, Ordering::Release);
    }
}

struct Block {
    records: [Record; BLOCK],
    next: OnceBox<Block>,
}

/// Records that are added as they are needed, and never freed.
struct Pool {
    first: Block,
    /// How many have ever been used.
    used: AtomicUsize,
    number: fn(usize) -> usize,
}

impl Block {
    fn new(first: usize, number: fn(usize) -> usize) -> Self {
        let records = std::array::from_fn(|at| Record::new(number(first + at)));
        Self { records, next: OnceBox::new() }
    }
}

impl Pool {
    fn new(number: fn(usize) -> usize) -> Self {
        Self { first: Block::new(0, number), used: AtomicUsize::new(0), number }
    }

    /// The first record that `take` succeeds on.
    fn find(&self, take: impl Fn(&Record) -> bool) -> &Record {
        let (mut block, mut first) = (&self.first, 0);
        loop {
            if let Some(at) = block.records.iter().position(&take) {
                self.used.fetch_max(first + at + 1, Ordering::AcqRel);
                return &block.records[at];
            }
            first += BLOCK;
            block = block.next.get_or_init(|| Box::new(Block::new(first, self.number)));
        }
    }

    fn used(&self) -> impl Iterator<Item = &Record> {
        let blocks = std::iter::successors(Some(&self.first), |block| block.next.get());
        blocks.flat_map(|block| &block.records).take(self.used.load(Ordering::Acquire))
    }
}

/// The records of all readers.
pub(super) struct Hazards {
    owned: Pool,
    /// For a read inside a read, as when a `Clone` calls a cached function.
    spare: Pool,
}

impl Hazards {
    pub(super) fn new() -> Self {
        Self { owned: Pool::new(|at| at), spare: Pool::new(|at| usize::MAX - at) }
    }

    /// A record for one thread to keep, until it calls [`Record::disown`].
    pub(super) fn adopt(&self) -> &Record {
        self.owned.find(|record| {
            !record.is_owned.load(Ordering::Relaxed)
                && !record.is_owned.swap(true, Ordering::Acquire)
        })
    }

    /// A record for one read.
    #[cold]
    pub(super) fn spare(&self) -> Hazard<'_> {
        let take = |record: &Record| {
            let nothing = std::ptr::from_ref(record).addr();
            let taken =
                record.address.compare_exchange(IDLE, nothing, Ordering::AcqRel, Ordering::Relaxed);
            taken.is_ok()
        };
        Hazard::new(self.spare.find(take))
    }

    /// Waits until every search of the shard that began before this call has ended, and returns
    /// the addresses that readers hold, in order. Later searches see all that was stored before
    /// this call.
    pub(super) fn held_after_searches(&self, shard: usize) -> Vec<usize> {
        // Pairs with the fence in `Hazard::search`: one side sees the other's store.
        fence(Ordering::SeqCst);
        let settled = |record: &Record| {
            for attempt in 0.. {
                match record.address.load(Ordering::Acquire) {
                    IDLE => break,
                    address if address != shard => return Some(address),
                    _ => back_off(attempt),
                }
            }
            None
        };
        let mut held: Vec<_> =
            self.owned.used().chain(self.spare.used()).filter_map(settled).collect();
        held.sort_unstable();
        held
    }
}

/// One read's use of a record, which is idle again when this is dropped.
///
/// Every store is a `Release`, so a writer that sees it also sees the end of all earlier reading.
pub(super) struct Hazard<'h> {
    record: &'h Record,
    on_this_thread: PhantomData<*const ()>,
}

impl<'h> Hazard<'h> {
    /// Nobody else may be using the record.
    #[inline]
    pub(super) fn new(record: &'h Record) -> Self {
        Self { record, on_this_thread: PhantomData }
    }

    /// Keeps all that is found in this shard from now on from being freed.
    #[inline]
    pub(super) fn search(&self, shard: usize) {
        self.record.address.store(shard, Ordering::Release);
        fence(Ordering::SeqCst);
    }

    /// Keeps only this entry, which was found in a search or is live under its shard's lock.
    #[inline]
    pub(super) fn hold(&self, entry: usize) {
        self.record.address.store(entry, Ordering::Release);
    }

    #[inline]
    pub(super) fn number(&self) -> usize {
        self.record.number
    }
}

impl Drop for Hazard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.record.address.store(IDLE, Ordering::Release);
    }
}
