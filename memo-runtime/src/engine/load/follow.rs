//! A load whose tags are known only at its end: one with `follow` or `tags_from`.
//!
//! An invalidation cannot find such a load by its tags. So the load watches all invalidations from
//! its start, and looks for its own tags among them when it commits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::followed;
use crate::engine::load::change::Change;
use crate::engine::load::claim::{Claim, Late};
use crate::flight::provenance::Provenance;
use crate::flight::read_set::ReadSet;
use crate::types::erased::ErasedRef;
use crate::types::explanation::Source;
use crate::types::link::Link;
use crate::types::time::{NEVER, Nanos};

/// Starts the watch and the read set of one run of a body, unless that has been done.
pub(crate) fn begin_following(claims: &mut [Claim<'_>]) {
    let engine = claims[0].engine.clone();
    if !engine.config.has_late_tags() || claims[0].late().is_some_and(|late| late.is_of_body) {
        return;
    }
    let watch = Arc::new(engine.context.tags.watch());
    let read_set = engine.config.follow.then(|| {
        let attached = engine.store_tier().filter(|_| claims.iter().any(Claim::has_lease));
        ReadSet::new(
            Arc::clone(&watch),
            attached.map(|attached| Arc::clone(attached.tier.identity())),
        )
    });
    for claim in claims {
        if let Some(read_set) = &read_set {
            if let Some(ticket) = claim.ticket {
                engine
                    .memory
                    .lock(claim.hash)
                    .extra()
                    .flights
                    .get(ticket.flight)
                    .set_read_set(read_set);
            }
            claim
                .observer()
                .and_then(|observer| observer.read_set.as_ref())
                .inspect(|(outer, _)| outer.wait_for(read_set));
        }
        let earlier = claim.late().map(|late| Arc::clone(&late.watch));
        claim.extra().late = Some(Box::new(Late {
            earlier,
            is_of_body: true,
            read_set: read_set.clone(),
            ..Late::new(Arc::clone(&watch))
        }));
    }
}

impl Claim<'_> {
    /// Starts to watch before the store is asked, for the tags of an entry that it may have.
    pub(crate) fn watch_for_entry(&mut self) {
        if self.engine.config.has_late_tags() {
            self.extra().late =
                Some(Box::new(Late::new(Arc::new(self.engine.context.tags.watch()))));
        }
    }

    /// Learns the tags of a value from the store. It runs `tags_from`.
    pub(crate) fn learn_from_store(
        &mut self,
        value: Option<ErasedRef<'_>>,
        links: Option<&[Link]>,
    ) {
        if self.late().is_none() {
            return;
        }
        let own = self.engine.tags_from(value);

        // The first link is to the entry itself.
        let tags = links
            .into_iter()
            .flatten()
            .skip(1)
            .filter(|_| self.engine.config.follow)
            .map(followed::link)
            .collect();
        let late = self.extra().late.as_mut().expect("it is there");
        (late.tags, late.followed) =
            (own, Some(Arc::new(Provenance { tags, ..Provenance::default() })));
    }

    /// Learns the tags of a body that has ended, and holds its change to what it followed. It runs
    /// `tags_from`.
    #[cold]
    pub(crate) fn learn_from_body(
        &mut self,
        value: Option<ErasedRef<'_>>,
        change: Change,
    ) -> Change {
        let engine = self.engine.clone();
        let own = engine.tags_from(value);
        let Some(late) = self.extra.as_mut().and_then(|extra| extra.late.as_mut()) else {
            return change;
        };
        late.tags = own;
        let Some(read_set) = &late.read_set else { return change };
        let followed = Arc::clone(late.followed.insert(read_set.summary()));
        if followed.is_too_large {
            engine.too_many_dependencies.fetch_add(1, Relaxed);
            return if change.is_failure() { Change::Fail(None) } else { Change::Remove };
        }
        if let Some((attached, inner)) = engine.store_tier().zip(read_set.stranger()) {
            attached.tier.kept_out_by(&inner);
        }
        let now = engine.now();
        // Without a store of its own, only its lifetime stands in for the trust in the inner copies.
        let trusted_until =
            if engine.store_tier().is_none() { followed.trusted_until } else { NEVER };
        let end = followed.expires.min(trusted_until);
        match change {
            Change::Store(mut record)
                if end <= now
                    && trusted_until > now
                    && record.outcome.is_value()
                    && engine.config.freshness.grace() > 0 =>
            {
                record.measures.lifetime = 0;
                Change::Store(record)
            }
            change => change.kept_until(end, now),
        }
    }

    /// Whether something that the outcome was built from has been invalidated since the load began.
    /// Asked under the shard's lock, a "no" means that a purge which is still to come finds the entry.
    pub(crate) fn is_outdated(&self) -> bool {
        self.late().is_some_and(|late| {
            let followed = late.followed.as_deref();
            let tags = late.tags.iter().chain(followed.iter().flat_map(|followed| &followed.tags));
            followed.is_some_and(|followed| followed.is_outdated) || late.watch.saw_purge_of(tags)
        })
    }

    /// All that is known of an outcome which expires then, or which is not cached.
    pub(crate) fn provenance(&self, expires: Option<Nanos>, is_outdated: bool) -> Provenance {
        let (late, progress) = (self.late(), self.store_progress());
        let mut provenance =
            late.and_then(|late| late.followed.as_deref()).cloned().unwrap_or_default();
        provenance
            .tags
            .extend(self.tags().iter().chain(late.iter().flat_map(|late| &late.tags)).cloned());
        provenance.expires = provenance.expires.min(expires.unwrap_or(NEVER));
        provenance.links = progress.and_then(|progress| progress.links.clone());
        if let Some(progress) = progress {
            let inner = if progress.is_confirmed { NEVER } else { provenance.trusted_until };
            provenance.trusted_until = progress.keep_until.min(inner);
        }
        let is_confirmed = progress.is_some_and(|progress| progress.is_confirmed);
        let is_untrusted = late.is_some_and(|late| late.read_set.is_some())
            && !is_confirmed
            && provenance.trusted_until <= self.engine.now();
        provenance.is_doubtful = provenance.is_too_large || is_untrusted;
        provenance.is_kept = expires.is_some();
        provenance.is_outdated |= is_outdated;
        provenance
    }

    pub(crate) fn tell_observer(&self, expires: Option<Nanos>, is_outdated: bool) {
        if let Some(observer) = self.observer() {
            let source = self.extra.as_ref().and_then(|extra| extra.source).unwrap_or(Source::Load);
            observer.answered(source, &self.provenance(expires, is_outdated), self.engine.now());
        }
    }
}
