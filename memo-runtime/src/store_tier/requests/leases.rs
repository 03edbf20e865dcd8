//! The leases that this process holds: renewed while their loads run, and given back after.
//!
//! The lease on a missing entry stands in the entry's own key. The lease on replacing one
//! stands in a key beside it, so that the old value can still be read. Either way the write is
//! conditional on what the entry's key held, and so fails after an invalidation.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;

use crate::codec::query_key::digest;
use crate::rt::liveness::Liveness;
use crate::rt::sync::lock_std;
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store::lease::keep_renewing;
use crate::store::op::{Expected, HEAD, Op, Reply};
use crate::store_tier::entries::envelope::{Header, Kind};
use crate::store_tier::entries::generations::Generations;
use crate::store_tier::entries::invalidation_log::Epoch;
use crate::store_tier::entries::links;
use crate::store_tier::interface::{Ending, Lease, Lessor, Question};
use crate::types::erased_key::Fingerprint;
use crate::types::link::Links;
use crate::types::time::Nanos;

/// The longest that a holder which has died delays others.
pub(crate) const LEASE_TTL: Duration = Duration::from_secs(3);
/// How long a placeholder lasts before an entry that links to it makes it last longer.
pub(crate) const PLACEHOLDER_TTL: Duration = Duration::from_secs(600);
const RENEWAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Held {
    pub(crate) key: Arc<str>,
    pub(crate) fingerprint: Option<Fingerprint>,
    /// What the entry's key holds: this lease, or the old entry.
    pub(crate) expected: Expected,
    /// The lease's nonce, which the entry gets too.
    pub(crate) nonce: u128,
    pub(crate) beside: Option<Box<Beside>>,
    pub(crate) generations: Generations,
    /// Whether the write replaces a value that other processes may take for fresh.
    pub(crate) announces: bool,
    pub(crate) is_renewed: bool,
    /// It is not renewed while its load is parked, so that another process takes over.
    pub(crate) liveness: Option<Arc<Liveness>>,
    /// Whether the entry's key holds the lease of another load, which has given way.
    pub(crate) is_borrowed: bool,
    /// Whether a load that follows this one needs links to the outcome, even if that is not cached.
    pub(crate) wants_links: bool,
    /// Whether the old entry is a placeholder, which another uncached outcome must leave as it is.
    pub(crate) replaces_placeholder: bool,
    /// With `tags_from`: the epoch of the load, and the time just before that was raised.
    pub(crate) epoch: Option<(Epoch, Nanos)>,
}

#[derive(Clone)]
pub(crate) struct Beside {
    pub(crate) key: String,
    pub(crate) lease: Bytes,
    /// How long the old entry was to stay, and how long to pause after a failure.
    pub(crate) keep: Option<Duration>,
    pub(crate) pause: Duration,
}

impl Beside {
    /// The lease's key is named after the old entry, so it does not block the refresh of a later
    /// one.
    pub(crate) fn new(
        key: &str,
        old: &[u8],
        nonce: u128,
        keep: Option<Duration>,
        pause: Duration,
    ) -> Self {
        let key = [key, ":lease:", &digest(&old[..old.len().min(HEAD)])[..16]].concat();
        Self { lease: Header::with_nonce(Kind::Lease, nonce).seal(&key, &[]), key, keep, pause }
    }

    pub(crate) fn release(&self) -> Op {
        Op::swap(&*self.key, Some(self.lease.clone()), None, None)
    }
}

impl Held {
    pub(crate) fn new(
        question: &Question,
        expected: Expected,
        nonce: u128,
        generations: Generations,
    ) -> Self {
        let (key, announces) = (question.address.key.clone(), question.forced);
        Self {
            key,
            fingerprint: question.address.proof.fingerprint,
            expected,
            nonce,
            beside: None,
            generations,
            announces,
            is_renewed: true,
            liveness: question.liveness.clone(),
            is_borrowed: false,
            wants_links: question.wants_links,
            replaces_placeholder: false,
            epoch: None,
        }
    }

    /// Keeps the entry's key as it is for another lease time, and tells whether it still is.
    pub(crate) fn hold(&self, ttl: Duration) -> Op {
        let keep =
            self.beside.as_ref().map_or(Some(ttl), |beside| beside.keep.map(|keep| keep.max(ttl)));
        Op::extend(&*self.key, self.expected.clone(), keep)
    }

    fn is_wanted(&self) -> bool {
        self.is_renewed && !self.liveness.as_ref().is_some_and(|liveness| liveness.is_parked())
    }

    pub(crate) fn placeholder(&self) -> Bytes {
        Header::placeholder(self.nonce).seal(&self.key, &[])
    }

    /// The links to these bytes in the entry's key, or without any to what the key holds now.
    pub(crate) fn links(&self, entry: Option<&Bytes>) -> Option<Links> {
        let Expected::Head(old) = &self.expected else { return None };
        self.wants_links
            .then(|| links::to_entry(&self.key, entry.unwrap_or(old), &self.generations).collect())
    }

    fn end(&self, ending: Ending) -> Vec<Op> {
        let erase = Op::swap_if(&*self.key, self.expected.clone(), None, None);
        match (self.beside.as_deref(), ending) {
            (None, _) if self.is_borrowed => Vec::new(),
            (None, Ending::Failed | Ending::Gone) if self.wants_links => vec![Op::swap_if(
                &*self.key,
                self.expected.clone(),
                Some(self.placeholder()),
                Some(PLACEHOLDER_TTL),
            )],
            (None, _) => vec![erase],
            (Some(beside), Ending::Gone) if !self.replaces_placeholder => {
                vec![erase, beside.release()]
            }
            (Some(Beside { key, lease, pause, .. }), Ending::Failed) if !pause.is_zero() => {
                vec![Op::swap(
                    &**key,
                    Some(lease.clone()),
                    Some(Header::new(Kind::Pause).seal(key, &[])),
                    Some(*pause),
                )]
            }
            (Some(beside), _) => vec![beside.release()],
        }
    }
}

pub(crate) struct Leases {
    store: SharedStore,
    pub(crate) ttl: Duration,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    held: HashMap<u64, Arc<Held>, foldhash::fast::RandomState>,
    issued: u64,
    is_renewing: bool,
}

impl Leases {
    pub(crate) fn new(store: SharedStore, ttl: Duration) -> Arc<Self> {
        Arc::new(Self { store, ttl, table: Mutex::default() })
    }

    pub(crate) fn keep(self: &Arc<Self>, held: Held) -> Lease {
        let is_borrowed = held.is_borrowed;
        let (held, mut table) = (Arc::new(held), lock_std(&self.table));
        table.issued += 1;
        let id = table.issued;
        table.held.insert(id, held);
        if !std::mem::replace(&mut table.is_renewing, true) {
            drop(table);
            // A renewal that hangs must not delay the next.
            keep_renewing(self, RENEWAL, |leases, _| async move {
                Ok(leases.renewals().map(|renewals| io::spawn(leases.send(renewals))).is_some())
            });
        }
        Lease { id, lessor: self.clone(), is_borrowed }
    }

    pub(crate) fn get(&self, lease: &Lease) -> Option<Arc<Held>> {
        lock_std(&self.table).held.get(&lease.id).cloned()
    }

    pub(crate) fn set_epoch(&self, lease: &Lease, epoch: Option<(Epoch, Nanos)>) {
        if let Some(held) = lock_std(&self.table).held.get_mut(&lease.id) {
            Arc::make_mut(held).epoch = epoch;
        }
    }

    /// For a lease that has ended in the store, or was never granted.
    pub(crate) fn forget(&self, lease: Lease) {
        lock_std(&self.table).held.remove(&lease.id);
    }

    /// Runs operations whose failure only costs time.
    pub(crate) fn in_background(&self, ops: Vec<Op>) {
        let store = self.store.clone();
        self.store.in_background(async move { drop(store.execute(&ops).await) });
    }

    /// `None` once there are no leases, which ends the renewals.
    fn renewals(&self) -> Option<Renewals> {
        let mut table = lock_std(&self.table);
        table.is_renewing = !table.held.is_empty();
        let mut renewals = Renewals::default();
        let Renewals { ops, generations } = &mut renewals;
        for (&id, held) in table.held.iter().filter(|(_, held)| held.is_wanted()) {
            let first = ops.len();
            ops.extend(held.generations.keep(Some(Duration::ZERO)));
            generations.push((id, first..ops.len()));
            ops.push(held.hold(self.ttl));
            ops.extend(held.beside.iter().map(|beside| {
                Op::extend(&*beside.key, Expected::head_of(&beside.lease), Some(self.ttl))
            }));
        }
        table.held.shrink_to(64);
        table.is_renewing.then_some(renewals)
    }

    /// A load that has lost a generation cannot be stored, so nobody should wait for it.
    async fn send(self: Arc<Self>, Renewals { ops, generations }: Renewals) {
        let Ok(replies) = self.store.execute(&ops).await else { return };
        let mut releases = Vec::new();
        for (id, places) in generations {
            if replies[places].contains(&Reply::Done(false))
                && let Some(held) = lock_std(&self.table).held.get_mut(&id)
            {
                Arc::make_mut(held).is_renewed = false;
                releases.extend(held.end(Ending::Cancelled));
            }
        }
        drop(self.store.execute(&releases).await);
    }
}

#[derive(Default)]
struct Renewals {
    ops: Vec<Op>,
    /// Each lease, and which of the operations are on its generations.
    generations: Vec<(u64, Range<usize>)>,
}

impl Lessor for Leases {
    fn set_renewed(&self, lease: u64, is_renewed: bool) {
        if let Some(held) = lock_std(&self.table).held.get_mut(&lease) {
            Arc::make_mut(held).is_renewed = is_renewed;
        }
    }

    fn follow(&self, lease: u64, liveness: &Arc<Liveness>) {
        if let Some(held) = lock_std(&self.table).held.get_mut(&lease) {
            Arc::make_mut(held).liveness = Some(Arc::clone(liveness));
        }
    }

    fn links(&self, lease: u64) -> Option<Links> {
        let held = lock_std(&self.table).held.get(&lease).filter(|held| held.wants_links)?.clone();
        held.links(held.beside.is_none().then(|| held.placeholder()).as_ref())
    }

    fn end(&self, lease: u64, ending: Ending) {
        let held = lock_std(&self.table).held.remove(&lease);
        if let Some(held) = held {
            self.in_background(held.end(ending));
        }
    }
}
