//! Telling the store after a load.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::BoxFuture;

use crate::context::tags::Tag;
use crate::engine::load::change::Change;
use crate::engine::load::claim::{Claim, Purpose};
use crate::engine::load::store_progress::StoreProgress;
use crate::flight::provenance::Provenance;
use crate::flight::signal::Completion;
use crate::memory::header::Pause;
use crate::store_tier::interface::{Content, Ending, Found, Lease, Receipt, Written};
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::explanation::Source;
use crate::types::link::Links;
use crate::types::time::Nanos;

/// Writes what one run has returned under its leases, commits its claims, and gives the values
/// back. The caller must be inside the load.
pub(crate) fn write_back(
    loads: Vec<(Claim<'_>, Option<Erased>)>,
) -> BoxFuture<'_, Vec<Option<Erased>>> {
    let (all, leases): (Vec<_>, Vec<_>) = loads.into_iter().map(Loaded::new).unzip();
    Box::pin(async move {
        let (tier, load) = (&all[0].claim.attached().tier, all[0].claim.load);
        let are_leased: Vec<_> = leases.iter().map(Option::is_some).collect();
        let outcomes = leases.into_iter().zip(&all);
        let outcomes = outcomes.filter_map(|(lease, loaded)| Some((lease?, loaded.content())));
        // The user's codec runs in there.
        let mut written = load.within(tier.write_back(outcomes.collect())).await.into_iter();
        let _inside = load.enter();
        let commit = |(loaded, is_leased): (Loaded<'_>, bool)| {
            loaded.commit(is_leased.then(|| written.next()).flatten())
        };
        all.into_iter().zip(are_leased).map(commit).collect()
    })
}

/// The tags of `tags_from`, and the links of `follow`.
type Late = (Vec<Tag>, Option<Links>);

/// An outcome that is committed once the store has been told.
struct Loaded<'a> {
    claim: Claim<'a>,
    change: Change,
    value: Option<Erased>,
    late: Option<Late>,
}

impl<'a> Loaded<'a> {
    /// Also takes the claim's lease.
    fn new((mut claim, value): (Claim<'a>, Option<Erased>)) -> (Self, Option<Lease>) {
        let lent = value.as_ref().map(Erased::as_ref);
        let (change, _) = claim.prepare(lent, |claim| claim.engine.change_for(claim.key(), lent));
        let late = claim.late_for_store();
        claim.close_flight();
        let progress = claim.extra.as_mut().and_then(|extra| extra.store.as_mut());
        let lease = progress.and_then(|progress| progress.lease.take());
        (Self { claim, change, value, late }, lease)
    }

    fn content(&self) -> Option<Content<'_>> {
        let (tags, links) = self.late.as_ref()?;
        self.change.content(tags, links.as_deref().unwrap_or_default())
    }

    /// An outcome without a lease has no receipt.
    fn commit(self, receipt: Option<Receipt>) -> Option<Erased> {
        let Self { mut claim, change, value, late } = self;
        let (written, links) = receipt.unwrap_or((Written::Unshared, None));
        // Only a value that was stored has generations for the tags of `tags_from`.
        let is_stored = matches!(written, Written::Stored(_));
        claim.link(links.filter(|_| late.is_some_and(|(tags, _)| is_stored || tags.is_empty())));
        claim.commit_written(change, value.as_ref().map(Erased::as_ref), written);
        value
    }
}

impl Claim<'_> {
    /// `None` if the outcome must stay out of the store.
    fn late_for_store(&self) -> Option<Late> {
        let Some(late) = self.late() else { return Some(Late::default()) };
        let links = match &late.followed {
            Some(followed) => Some(followed.links.clone().filter(|_| !followed.is_too_large)?),
            None => None,
        };
        (!self.is_outdated()).then(|| (late.tags.clone(), links))
    }

    /// Notes the links to the claim's own entry and generations, for a load that follows this one.
    fn link(&mut self, own: Option<Links>) {
        let Some(own) = own else { return };
        self.progress().links = match self.late().and_then(|late| late.followed.as_deref()) {
            Some(followed) => followed
                .links
                .as_ref()
                .map(|inner| own.iter().chain(inner.iter()).cloned().collect()),
            None => Some(own),
        };
    }

    pub(crate) fn store_key(&self) -> Option<&str> {
        Some(&self.store_progress()?.address.as_ref()?.key)
    }

    /// Whether an outcome that is no error goes to [`write_back`].
    #[inline]
    pub(crate) fn has_lease(&self) -> bool {
        self.lease().is_some()
    }

    pub(crate) fn lease(&self) -> Option<&Lease> {
        self.store_progress()?.lease.as_ref()
    }

    /// Without local copies nothing tells this process of an invalidation. The write shows
    /// whether there was one before it, so only callers who came before it may share the outcome.
    fn close_flight(&self) {
        let keeps_copies = self.attached().local_ttl > 0 || self.engine.config.local_fallback;
        if let Some(ticket) = self.ticket.filter(|_| !keeps_copies) {
            self.engine.memory.lock(self.hash).extra().flights.get(ticket.flight).revoke();
        }
    }

    fn commit_written(&mut self, change: Change, value: Option<ErasedRef<'_>>, how: Written) {
        self.drop_copy_of_refreshed(value.is_some() && !matches!(how, Written::Overtaken));
        match how {
            Written::Stored(keep_until) => {
                (self.progress().keep_until, self.progress().is_confirmed) = (keep_until, true);
                self.end(change, None, &|| Completion::InStore(Cached::copy_of(value)))
            }
            // Waiters may have come after the invalidation, which this process had not heard of.
            Written::Overtaken => {
                self.progress().keep_until = 0;
                self.end(Change::Remove, None, &|| Completion::Cancelled)
            }
            Written::Unshared => {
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

    pub(crate) fn remove_copy(&self, has_successor: bool) {
        self.store_key().inspect(|key| self.engine.remove_copy(self.hash, key, has_successor));
    }

    /// Ends a load in the store without writing to it. Without a store it does nothing.
    pub(crate) fn end_lease(&mut self, change: &Change) {
        if self.store_progress().is_none() {
            return;
        }
        if let Some(lease) = self.progress().lease.take() {
            self.link(lease.links());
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
    pub(crate) fn fallback_from_store(&mut self) -> Option<Erased> {
        let has_failed =
            self.store_progress().filter(|_| self.purpose != Purpose::Forced)?.has_failed;
        let (now, pause) = (self.engine.now(), self.engine.config.retry_after.min(Pause::MAX));
        let (value, expires, dies, source) = match self.progress().fallback.take() {
            Some(old) => {
                // The watch of the body did not see what was invalidated just before it began.
                if let Some(late) = &mut self.extra().late
                    && let Some(earlier) = late.earlier.take()
                {
                    late.watch = earlier;
                }
                let Found { value, expires, dies, links, .. } =
                    Some(*old).filter(|old| now < old.dies)?;
                self.learn_from_store(Some(value.as_ref()), links.as_deref());
                self.progress().links = links;
                (value, expires, dies, Source::Store)
            }
            None => {
                let (value, Provenance { tags, expires, .. }) =
                    self.engine.last_copy(self.hash, self.key().filter(|_| has_failed)?)?;
                if let Some(late) = &mut self.extra().late {
                    late.followed = Some(Arc::new(Provenance { tags, ..Provenance::default() }));
                }
                (
                    value,
                    expires,
                    expires.saturating_add(self.engine.config.freshness.stale_if_error),
                    Source::Memory,
                )
            }
        };
        self.extra().source = Some(source);
        let progress = self.progress();
        progress.keep_until = progress.keep_until.min(dies).min(now.saturating_add(pause));
        progress.expires = Some(expires);
        Some(value)
    }
}

impl StoreProgress {
    /// When the outcome of a change expires, if it is cached anywhere.
    pub(crate) fn expiry_of(&self, change: &Change, now: Nanos) -> Option<Nanos> {
        self.expires.or_else(|| Some(now.saturating_add(change.record()?.measures.lifetime)))
    }
}
