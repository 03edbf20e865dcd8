//! `gather`: where the misses of separate callers meet to share one run of a body.
//!
//! The first caller is the host. Those who come while it waits leave their keys with it.

use std::any::{Any, TypeId};
use std::sync::Mutex;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::{Either, select};
use tokio::sync::oneshot;

use crate::flight::cycles::LoadId;
use crate::rt::sync::lock_std;
use crate::rt::timer;
use crate::types::erased_key::Key;

/// A key that a caller has left with a host. Dropping it sends that caller to look again.
pub(crate) type Guest = Box<dyn Any + Send>;

/// What the callers that share a run have in common.
pub(crate) struct Group {
    /// Stands for the function.
    pub(crate) site: TypeId,
    /// Their key arguments other than the list, and the hash of those.
    pub(crate) key: Key,
    pub(crate) hash: u64,
}

/// The hosts that are waiting, by the hashes of their groups.
#[derive(Default)]
pub(crate) struct Gatherings(Mutex<HashMap<u64, Vec<Open>>>);

struct Open {
    host: LoadId,
    site: TypeId,
    key: Key,
    guests: Vec<Guest>,
    room: usize,
    full: oneshot::Sender<Vec<Guest>>,
}

/// A host's place among the gatherings, until this is dropped.
pub(crate) struct Hosting<'g> {
    gatherings: &'g Gatherings,
    hash: u64,
    host: LoadId,
    full: oneshot::Receiver<Vec<Guest>>,
}

impl Gatherings {
    /// Leaves as many of `keys` with the group's host as it has room for. `into_guest` is given
    /// that host's load. If some are left and fill no run of `max`, the caller becomes the host.
    pub(crate) fn join<T>(
        &self,
        group: &Group,
        load: LoadId,
        keys: &mut Vec<T>,
        max: usize,
        mut into_guest: impl FnMut(T, LoadId) -> Guest,
    ) -> Option<Hosting<'_>> {
        // Declared first, so that the user's `Clone` and `Drop` and the host's waker run outside the lock.
        let (mut key, mut filled) = (Some(group.key.clone()), None);
        let mut all = lock_std(&self.0);
        let hosts = all.entry(group.hash).or_default();
        let is_own =
            |open: &Open| open.site == group.site && group.key.matches(open.key.value.as_ref());
        if let Some(at) = hosts.iter().position(is_own) {
            let open = &mut hosts[at];
            let count = open.room.min(keys.len());
            open.guests.extend(keys.drain(..count).map(|key| into_guest(key, open.host)));
            open.room -= count;
            filled = (open.room == 0).then(|| hosts.swap_remove(at));
        }
        let hosting = key.take_if(|_| (1..max).contains(&keys.len())).map(|key| {
            let ((full, receiver), room) = (oneshot::channel(), max - keys.len());
            hosts.push(Open { host: load, site: group.site, key, guests: Vec::new(), room, full });
            Hosting { gatherings: self, hash: group.hash, host: load, full: receiver }
        });
        if hosts.is_empty() {
            all.remove(&group.hash);
        }
        drop(all);
        if let Some(Open { full, guests, .. }) = filled {
            drop(full.send(guests));
        }
        hosting
    }
}

impl Hosting<'_> {
    /// Waits until the run is full, or for `longest`, and returns the guests.
    pub(crate) async fn wait(mut self, longest: Duration) -> Vec<Guest> {
        if let Either::Left((guests, _)) = select(&mut self.full, timer::sleep(longest)).await {
            return guests.unwrap_or_default();
        }
        match self.close() {
            Some(open) => open.guests,
            None => (&mut self.full).await.unwrap_or_default(),
        }
    }

    /// `None` if the run has been filled.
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
