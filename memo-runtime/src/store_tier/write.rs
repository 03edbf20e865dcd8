//! Writing entries.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::engine::store_tier::interface::{Address, Content, Lease, Published};
use crate::rt::random::random;
use crate::store::notice::Notice;
use crate::store::op::{Expected, Op};
use crate::store_tier::envelope::{Header, Kind};
use crate::store_tier::swap::{Swap, swap_all, swap_for_calls};
use crate::store_tier::tokens::{Generation, Tokens};
use crate::store_tier::{Moment, StoreTier, ttl_of};
use crate::types::error::Error;
use crate::types::time::Nanos;

/// The most bytes of an entry that shares a request with other calls', which all wait for it.
const MAX_GATHERED: usize = 16 << 10;

/// An outcome as the store gets it.
struct Sealed {
    bytes: Bytes,
    ttl: Option<Duration>,
    keep_until: Nanos,
}

impl StoreTier {
    pub(super) async fn write(&self, outcomes: Vec<(Lease, Content<'_>)>) -> Vec<Published> {
        let moment = self.moment().await;
        let (mut swaps, mut leases) =
            (Vec::with_capacity(outcomes.len()), Vec::with_capacity(outcomes.len()));
        for (lease, content) in outcomes {
            let held =
                self.requests.leases.get(&lease).expect("a lease is held until it is dropped");
            let sealed = self.seal(&held.key, content, held.nonce, &held.generation, moment);
            leases.push((lease, sealed.as_ref().map(|sealed| sealed.keep_until)));
            let (entry, ttl) = sealed
                .map_or((None, Some(Duration::ZERO)), |sealed| (Some(sealed.bytes), sealed.ttl));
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
            Box::pin(join_all(forced.map(|swap| self.remove_unreplaced(&swap.held.key)))).await;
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
        let deletions: Vec<_> = outdated.iter().map(|key| Op::delete(&**key)).collect();
        drop(self.requests.execute(&deletions).await);
        join_all(changed.iter().chain(&outdated).map(|key| self.announce(Notice::Entry(key))))
            .await;
    }

    /// Replaces whatever the key holds, even a lease, so that no running load can write afterwards.
    pub(super) async fn overwrite(
        &self,
        address: &Address,
        content: Content<'_>,
    ) -> Result<(), Error> {
        let key = &*address.key;
        if content.is_none() {
            self.requests.execute(&[Op::delete(key)]).await?;
        } else if let Err(error) = self.put(address, content).await {
            self.remove_unreplaced(key).await;
            return Err(error);
        }
        self.announce(Notice::Entry(key)).await
    }

    /// Stores an outcome, or removes the entry if the outcome cannot be stored.
    async fn put(&self, address: &Address, content: Content<'_>) -> Result<(), Error> {
        let key = &*address.key;
        let mut tokens = Tokens::for_entries(&self.requests.generation_key, [address].into_iter());
        let adds: Vec<_> = tokens.adds().collect();
        tokens.learn(&adds, self.requests.execute(&adds).await?.into_iter());
        let generation = tokens.generation(0).unwrap_or_default();
        let ops = match self.seal(
            key,
            content,
            u128::from_be_bytes(random()),
            &generation,
            self.moment().await,
        ) {
            Some(Sealed { bytes, ttl, .. }) => {
                generation.keep(ttl).chain([Op::set(key, bytes, ttl)]).collect()
            }
            None => vec![Op::delete(key)],
        };
        self.requests.execute(&ops).await.map(drop)
    }

    /// Removes an old value whose replacement was not written: a store that is full, or has lost
    /// the server of a token, still deletes. The write's failure has been counted already.
    async fn remove_unreplaced(&self, key: &str) {
        if self.requests.store.delete(key).await.is_ok() {
            let _ = self.announce(Notice::Entry(key)).await;
        }
    }

    pub(super) async fn announce(&self, notice: Notice<'_>) -> Result<(), Error> {
        self.requests
            .store
            .announce(notice, self.id)
            .await
            .inspect_err(|error| self.requests.failed(error))
    }

    /// `None` if there is nothing to store, or it cannot be stored.
    fn seal(
        &self,
        key: &str,
        content: Content<'_>,
        nonce: u128,
        generation: &Generation,
        moment: Moment,
    ) -> Option<Sealed> {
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
        let (codec, written, generation) = (self.coding.codec.id(), moment.date, generation.digest);
        let fresh_until = self.plainly_fresh_until(
            value.is_some(),
            written.saturating_add(lifetime),
            lifetime,
            written,
        );
        Some(Sealed {
            bytes: Header {
                codec,
                written,
                lifetime,
                generation,
                ..Header::with_nonce(kind, nonce)
            }
            .seal(key, &payload.unwrap_or_default()),
            ttl: ttl_of(lifetime.saturating_add(grace)),
            keep_until: moment.trusted_until.min(moment.at(fresh_until)),
        })
    }
}
