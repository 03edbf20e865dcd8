//! Writing entries.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use crate::engine::store_tier::interface::{Address, Content, Lease, Published};
use crate::store::op::{Expected, Op};
use crate::store_tier::backlog::Duty;
use crate::store_tier::draft::Draft;
use crate::store_tier::envelope::{Header, Kind};
use crate::store_tier::set::set;
use crate::store_tier::swap::{Swap, swap_all, swap_for_calls};

use crate::store_tier::{Moment, StoreTier, ttl_of};
use crate::types::error::Error;
use crate::types::time::Nanos;

/// The most bytes of an entry that shares a request with other calls', which all wait for it.
const MAX_GATHERED: usize = 16 << 10;

impl StoreTier {
    pub(super) async fn write(&self, outcomes: Vec<(Lease, Content<'_>)>) -> Vec<Published> {
        let moment = self.moment().await;
        let (mut swaps, mut leases) =
            (Vec::with_capacity(outcomes.len()), Vec::with_capacity(outcomes.len()));
        for (lease, content) in outcomes {
            let held =
                self.requests.leases.get(&lease).expect("a lease is held until it is dropped");
            let draft = self.draft(&held.key, content, moment.date);
            leases
                .push((lease, draft.as_ref().map(|draft| self.keep_until(&draft.header, moment))));
            let (entry, ttl) = draft.map_or((None, Some(Duration::ZERO)), |draft| {
                (Some(draft.seal(&held.key, held.nonce, &held.generation)), draft.ttl)
            });

            swaps.push(Swap { held, entry, ttl });
        }
        let is_small =
            |swap: &Swap| swap.entry.as_ref().is_none_or(|entry| entry.len() <= MAX_GATHERED);
        let (alone, mut only) = (self.swaps.alone(), [false]);
        let many;
        let stood = match &swaps[..] {
            [swap] if alone.is_none() && is_small(swap) && self.requests.store.gathers() => {
                let stood = self.swaps.join(swap.clone(), || {
                    let requests = Arc::clone(&self.requests);
                    |calls| swap_for_calls(requests, calls)
                });
                stood.answer_unless_stuck(self.requests.store.deadline()).await.map(|stood| {
                    only[0] = stood;
                    &only[..]
                })
            }
            _ => {
                many = Box::pin(swap_all(&self.requests, &swaps)).await;
                many.as_deref()
            }
        };
        drop(alone);
        let Some(stood) = stood else {
            let forced = swaps.iter().filter(|swap| swap.held.announces);
            // The write's failure has been counted already.
            let remove = |swap: &Swap| self.requests.begin_change(&swap.held.key).fulfil(self.id);
            Box::pin(join_all(forced.map(remove))).await;
            return swaps.iter().map(|_| Published::Unshared).collect();
        };

        let (mut changed, mut outdated, mut published) =
            (Vec::new(), Vec::new(), Vec::with_capacity(swaps.len()));
        for ((Swap { held, entry, .. }, (lease, keep_until)), &stood) in
            swaps.into_iter().zip(leases).zip(stood)
        {
            self.requests.leases.forget(lease);
            if stood {
                changed.extend(held.announces.then_some(held.key));
                published.push(keep_until.map_or(Published::Unshared, Published::Stored));
                continue;
            }
            // If only a token is gone, the entry was written, though nobody will serve it.
            let erase = |entry| Op::swap_if(&*held.key, Expected::head_of(&entry), None, None);
            self.requests.leases.in_background(entry.map(erase).into_iter().collect());
            // A hit that slid the old entry looks like an invalidation, and must not keep it.
            outdated.extend((held.announces && self.rules.freshness.sliding).then_some(held.key));
            published.push(Published::Overtaken);
        }
        if !changed.is_empty() || !outdated.is_empty() {
            Box::pin(self.tell_of_refreshes(changed, outdated)).await;
        }
        published
    }

    /// Removes the entries that forced refreshes have failed to replace, and announces both kinds.
    async fn tell_of_refreshes(&self, changed: Vec<Arc<str>>, outdated: Vec<Arc<str>>) {
        let announcements =
            changed.iter().map(|key| self.requests.begin_change(key).only_announcing());
        let duties =
            announcements.chain(outdated.iter().map(|key| self.requests.begin_change(key)));
        join_all(duties.map(|duty| self.fulfil(duty))).await;
    }

    pub(super) async fn overwrite(
        &self,
        address: &Address,
        content: Content<'_>,
    ) -> Result<(), Error> {
        match self.draft(&address.key, content, self.context.clock.date()) {
            Some(draft) => set(&self.requests, address, draft, self.id).await,
            None => self.fulfil(self.requests.begin_change(&address.key)).await,
        }
    }

    pub(super) async fn fulfil(&self, duty: Duty) -> Result<(), Error> {
        duty.fulfil(self.id).await.inspect_err(|error| self.requests.failed(error))
    }

    /// `None` if there is nothing to store, or it cannot be stored.
    fn draft(&self, key: &str, content: Content<'_>, written: Nanos) -> Option<Draft> {
        let (value, lifetime) = content?;
        let payload = value
            .map(|value| self.coding.encode(value, &self.requests.store.context(key)))
            .transpose();
        let payload = payload
            .inspect_err(|error| {
                self.warn(&self.unstorable, "a value is not put in the store", error)
            })
            .ok()?;
        let (kind, grace) = if value.is_some() {
            (Kind::Value, self.rules.freshness.grace())
        } else {
            (Kind::Absent, 0)
        };
        Some(Draft {
            header: Header {
                codec: self.coding.codec.id(),
                written,
                lifetime,
                ..Header::with_nonce(kind, 0)
            },
            payload: payload.unwrap_or_default(),
            ttl: ttl_of(lifetime.saturating_add(grace)),
        })
    }

    /// How long a local copy of an entry that is written now may be kept.
    fn keep_until(
        &self,
        &Header { kind, written, lifetime, .. }: &Header,
        moment: Moment,
    ) -> Nanos {
        let fresh_until = self.plainly_fresh_until(
            kind == Kind::Value,
            written.saturating_add(lifetime),
            lifetime,
            written,
        );
        moment.trusted_until.min(moment.at(fresh_until))
    }
}
