//! `gather`: where the misses of separate callers meet to share one run of a body.
//!
//! The first caller is the host. Those who come while it waits leave their keys with it, either
//! claimed or as orders.

use std::any::Any;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;

use crate::flight::cycles::LoadId;
use crate::flight::group::{Group, GroupRef};
use crate::flight::orders::{Order, Orders};
use crate::flight::replies::{Receipt, SharedRun};
use crate::rt::clock::Clock;
use crate::rt::sync::lock_std;
use crate::rt::timer;
use crate::types::time::{MILLISECOND, Nanos, nanos};

/// A host that is this late for its run may no longer be polled, so the next caller takes its place.
const OVERDUE: Nanos = 1_000 * MILLISECOND;

/// A key that a caller has left with a host. Dropping it sends that caller to look again.
pub(crate) type Guest = Box<dyn Any + Send>;

/// How a caller would host a run.
pub(crate) struct Offer {
    pub(crate) load: LoadId,
    pub(crate) max_batch: usize,
    pub(crate) now: Nanos,
    /// How long it would wait for guests.
    pub(crate) longest: Duration,
}

/// The hosts that are waiting, by the hashes of their groups.
#[derive(Default)]
pub(crate) struct Gatherings(Mutex<HashMap<u64, Vec<Open>>>);

struct Open {
    host: LoadId,
    group: Arc<Group>,
    gathered: Gathered,
    overdue_at: Nanos,
    room: usize,
    full: oneshot::Sender<Gathered>,
}

/// What a host has been left with.
#[derive(Default)]
pub(crate) struct Gathered {
    pub(crate) guests: Vec<Guest>,
    pub(crate) orders: Option<Orders>,
}

impl Open {
    /// Wakes the host, so it must not be called under the lock.
    fn hand_over(self) {
        drop(self.full.send(self.gathered));
    }
}

/// A host's place among the gatherings, until this is dropped.
pub(crate) struct Hosting<'g> {
    gatherings: &'g Gatherings,
    hash: u64,
    host: LoadId,
    longest: Duration,
    full: oneshot::Receiver<Gathered>,
}

impl Gatherings {
    /// Leaves as many of `keys` with the group's host as it has room for. `into_guest` is given
    /// that host's load. If some are left and fill no run, the caller becomes the host.
    pub(crate) fn join<T>(
        &self,
        group: &Arc<Group>,
        Offer { load, max_batch, now, longest }: Offer,
        keys: &mut Vec<T>,
        mut into_guest: impl FnMut(T, LoadId) -> Guest,
    ) -> Option<Hosting<'_>> {
        // Declared first, so that the user's `Drop` and the host's waker run outside the lock.
        let (mut filled, _overdue);
        filled = None;
        let mut all = lock_std(&self.0);
        let hosts = all.entry(group.hash).or_default();
        let mut at = hosts.iter().position(|open| group.is(&open.group));
        _overdue = at.take_if(|at| hosts[*at].overdue_at <= now).map(|at| hosts.swap_remove(at));
        if let Some(at) = at {
            let open = &mut hosts[at];
            let count = open.room.min(keys.len());
            open.gathered.guests.extend(keys.drain(..count).map(|key| into_guest(key, open.host)));
            open.room -= count;
            filled = (open.room == 0).then(|| hosts.swap_remove(at));
        }
        let hosting = (1..max_batch).contains(&keys.len()).then(|| {
            let ((full, receiver), room) = (oneshot::channel(), max_batch - keys.len());
            let (hash, group, gathered) = (group.hash, Arc::clone(group), Gathered::default());
            let overdue_at = now.saturating_add(nanos(longest)).saturating_add(OVERDUE);
            hosts.push(Open { host: load, group, gathered, overdue_at, room, full });
            Hosting { gatherings: self, hash, host: load, longest, full: receiver }
        });
        if hosts.is_empty() {
            all.remove(&group.hash);
        }
        drop(all);
        if let Some(filled) = filled {
            filled.hand_over();
        }
        hosting
    }

    /// Leaves an order with the group's host, if there is one, and tells whether this call is the
    /// first to order its key there. The callers wait for at most `limit` from the first order.
    pub(crate) fn order(
        &self,
        group: &GroupRef<'_>,
        order: Order,
        clock: &Clock,
        limit: Nanos,
    ) -> Option<(Receipt, bool)> {
        let now = clock.coarse();
        // Declared first, so that the user's `Drop` runs outside the lock.
        let mut order = Some(order);
        let mut all = lock_std(&self.0);
        let hosts = all.get_mut(&group.hash)?;
        let at = hosts.iter().position(|open| now < open.overdue_at && group.is(&open.group))?;
        let open = &mut hosts[at];
        let orders = open.gathered.orders.get_or_insert_with(|| {
            let group = Arc::clone(&open.group);
            Orders::new(SharedRun { group, host: open.host, since: clock.now() }, open.room, limit)
        });
        let (receipt, is_first) = orders.add(&mut order)?;
        open.room -= usize::from(is_first);
        if open.room == 0 {
            let filled = hosts.swap_remove(at);
            if hosts.is_empty() {
                all.remove(&group.hash);
            }
            drop(all);
            filled.hand_over();
        }
        Some((receipt, is_first))
    }
}

impl Hosting<'_> {
    /// Waits until the run is full, or for as long as it offered, and returns what it was left with.
    pub(crate) async fn wait(mut self) -> Gathered {
        let timer = timer::sleep(self.longest);
        if let Either::Left((gathered, _)) = select(&mut self.full, timer).await {
            return gathered.unwrap_or_default();
        }
        match self.close() {
            Some(open) => open.gathered,
            None => (&mut self.full).await.unwrap_or_default(),
        }
    }

    /// `None` if the run has been filled, or the host was overdue.
    fn close(&self) -> Option<Open> {
        let mut all = lock_std(&self.gatherings.0);
        let hosts = all.get_mut(&self.hash)?;
        let open = hosts.swap_remove(hosts.iter().position(|open| open.host == self.host)?);
        if hosts.is_empty() {
            all.remove(&self.hash);
        }
        Some(open)
    }
}

impl Drop for Hosting<'_> {
    fn drop(&mut self) {
        self.close();
    }
}
