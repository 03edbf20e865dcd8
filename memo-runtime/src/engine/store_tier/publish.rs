//! Telling the store after a load.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;

use crate::engine::change::Change;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::store_tier::consult::HAS_STORE;
use crate::engine::store_tier::interface::{Ending, Published};
use crate::flight::signal::Completion;
use crate::memory::header::Pause;
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};

/// Writes what one run has returned under its leases, commits its claims, and gives the values
/// back. The caller must be inside the load.
pub(in crate::engine) fn publish(
    loads: Vec<(Claim<'_>, Option<Erased>)>,
) -> BoxFuture<'_, Vec<Option<Erased>>> {
    let (engine, load) = (loads[0].0.engine.clone(), loads[0].0.load);
    let (mut leases, mut prepared) = (Vec::new(), Vec::with_capacity(loads.len()));
    for (mut claim, value) in loads {
        let (change, _) = claim.prepare(|claim| {
            claim.engine.change_for(claim.key(), value.as_ref().map(Erased::as_ref))
        });
        claim.close_flight();
        let progress = claim.extra.as_mut().and_then(|extra| extra.store.as_mut());
        let lease = progress.and_then(|progress| progress.lease.take());
        prepared.push((claim, change, value, lease.is_some()));
        leases.extend(lease);
    }
    Box::pin(async move {
        let contents = prepared.iter().filter(|load| load.3).map(|load| load.1.content());
        let outcomes = leases.into_iter().zip(contents).collect();
        // The user's codec runs in there.
        let published = load.within(engine.store_tier().expect(HAS_STORE).tier.publish(outcomes));
        let mut published = published.await.into_iter();
        let (_inside, mut values) = (load.enter(), Vec::with_capacity(prepared.len()));
        for (mut claim, change, value, was_leased) in prepared {
            let published = was_leased.then(|| published.next()).flatten();
            let published = published.unwrap_or(Published::Unshared);
            claim.commit_published(change, value.as_ref().map(Erased::as_ref), published);
            values.push(value);
        }
        values
    })
}

impl Claim<'_> {
    /// Whether an outcome that is no error goes to [`publish`].
    #[inline]
    pub(in crate::engine) fn has_lease(&self) -> bool {
        self.store_progress().is_some_and(|progress| progress.lease.is_some())
    }

    /// Without local copies nothing tells this process of an invalidation. The write shows
    /// whether there was one before it, so only callers who came before it may share the outcome.
    fn close_flight(&self) {
        let keeps_copies = self.attached().local_ttl > 0 || self.engine.config.local_fallback;
        if let Some(ticket) = self.ticket.filter(|_| !keeps_copies) {
            self.engine.memory.lock(self.hash).extra().flights.get(ticket.flight).revoke();
        }
    }

    fn commit_published(&mut self, change: Change, value: Option<ErasedRef<'_>>, how: Published) {
        self.drop_copy_of_refreshed(value.is_some() && !matches!(how, Published::Overtaken));
        match how {
            Published::Stored(keep_until) => {
                self.progress().keep_until = keep_until;
                self.end(change, None, &|| Completion::InStore(Cached::copy_of(value)))
            }
            // Waiters may have come after the invalidation, which this process had not heard of.
            Published::Overtaken => self.end(Change::Remove, None, &|| Completion::Cancelled),
            Published::Unshared => {
                self.end(change, None, &|| Completion::Done(Cached::copy_of(value)))
            }
        };
    }

    /// A refresh has no flight to store through, so the next call reads the store.
    fn drop_copy_of_refreshed(&self, has_successor: bool) {
        if self.ticket.is_none() {
            self.remove_copy(has_successor);
        }
    }

    pub(super) fn remove_copy(&self, has_successor: bool) {
        let address = self.store_progress().and_then(|progress| progress.address.as_ref());
        address.inspect(|address| self.engine.remove_copy(self.hash, &address.key, has_successor));
    }

    /// Ends a load in the store without writing to it. Without a store it does nothing.
    pub(in crate::engine) fn end_lease(&mut self, change: &Change) {
        if self.store_progress().is_none() {
            return;
        }
        if let Some(lease) = self.progress().lease.take() {
            lease.end(if change.is_failure() { Ending::Failed } else { Ending::Gone });
        }
        if change.is_failure() {
            self.attached().counts.failures.fetch_add(1, Relaxed);
        } else {
            self.drop_copy_of_refreshed(false);
        }
    }

    /// The store's old value, or the last copy if the store has failed too, if the caller of a failed
    /// load is to get that. It may then be kept here for as long as loads pause.
    pub(in crate::engine) fn fallback_from_store(&mut self) -> Option<Erased> {
        let has_failed =
            self.store_progress().filter(|_| self.purpose != Purpose::Forced)?.has_failed;
        let (now, pause) = (self.engine.now(), self.engine.config.retry_after.min(Pause::MAX));
        let (value, dies) = match self.progress().fallback.take() {
            Some(old) => Some((old.value, old.dies)).filter(|_| now < old.dies)?,
            None => self.engine.last_copy(self.hash, self.key().filter(|_| has_failed)?)?,
        };
        let progress = self.progress();
        progress.keep_until = progress.keep_until.min(dies).min(now.saturating_add(pause));
        progress.dies = dies;
        Some(value)
    }
}
