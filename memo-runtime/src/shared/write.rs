//! Writing entries.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::envelope::{Header, Kind};
use super::leases::{Beside, Held};
use super::tokens::{self, Generation, Tokens, digest_of};
use super::{Moment, SharedTier, ttl_of};
use crate::clock::Nanos;

use crate::engine::tier::{Address, Content, Lease, Published};
use crate::store::{Expected, Notice, Op, Reply};
use crate::{Cacheable, Error};

/// An outcome as the store gets it.
struct Sealed {
    bytes: Bytes,
    ttl: Option<Duration>,
    keep_until: Nanos,
}

impl<K: Cacheable, V: Cacheable> SharedTier<K, V> {
    /// One round trip, which also makes each entry's tokens last as long as it does, and so
    /// finds out whether they still stand.
    pub(super) async fn write(&self, outcomes: Vec<(Lease, Content<'_, V>)>) -> Vec<Published> {
        let moment = self.moment().await;
        let mut ops = Vec::new();
        let mut prepare = |(lease, content): (Lease, Content<'_, V>)| {
            let held = self.leases.get(&lease).expect("a lease is held until it is dropped");
            let (sealed, first) =
                (self.seal(&held.key, content, &held.generation, moment), ops.len());
            let (new, ttl) = sealed.as_ref().map_or((None, Some(Duration::ZERO)), |sealed| {
                (Some(sealed.bytes.clone()), sealed.ttl)
            });
            ops.push(Op::swap_if(&*held.key, held.expected.clone(), new, ttl));
            ops.extend(tokens::keep(&held.generation, ttl));
            let conditions = first..ops.len();
            ops.extend(held.beside.iter().map(Beside::release));
            (lease, held, sealed, conditions)
        };
        let writes: Vec<_> = outcomes.into_iter().map(&mut prepare).collect();
        let Ok(replies) = self.execute(&ops).await else {
            let forced = writes.iter().filter(|(_, held, ..)| held.announces);
            join_all(forced.map(|(_, held, ..)| self.remove_unreplaced(&held.key))).await;
            return writes.iter().map(|_| Published::Unshared).collect();
        };

        let (mut changed, mut outdated) = (Vec::new(), Vec::new());
        let conclude = |(lease, held, sealed, conditions): (
            Lease,
            Held,
            Option<Sealed>,
            std::ops::Range<usize>,
        )| {
            self.leases.forget(lease);
            if replies[conditions].iter().any(|reply| *reply != Reply::Done(true)) {
                // If only a token is gone, the entry was written, though nobody will serve it.
                let erase = |sealed: Sealed| {
                    Op::swap_if(&*held.key, Expected::head_of(&sealed.bytes), None, None)
                };
                self.leases.in_background(sealed.map(erase).into_iter().collect());
                // A hit that slid the old entry looks like an invalidation, and must not keep it.
                outdated
                    .extend((held.announces && self.rules.freshness.sliding).then_some(held.key));
                return Published::Overtaken;
            }
            changed.extend(held.announces.then_some(held.key));
            sealed.map_or(Published::Unshared, |sealed| Published::Stored(sealed.keep_until))
        };
        let published = writes.into_iter().map(conclude).collect();
        let deletions: Vec<_> = outdated.iter().map(|key| Op::delete(&**key)).collect();
        drop(self.execute(&deletions).await);
        join_all(changed.iter().chain(&outdated).map(|key| self.announce(Notice::Entry(key))))
            .await;
        published
    }

    /// Whatever the key held goes, a lease too, so no load that is running can write.
    pub(super) async fn overwrite(
        &self,
        address: &Address,
        content: Content<'_, V>,
    ) -> Result<(), Error> {
        let key = &*address.key;
        if content.is_none() {
            self.execute(&[Op::delete(key)]).await?;
        } else if let Err(error) = self.put(address, content).await {
            self.remove_unreplaced(key).await;
            return Err(error);
        }
        self.announce(Notice::Entry(key)).await
    }

    /// Stores an outcome, or removes the entry if the outcome cannot be stored.
    async fn put(&self, address: &Address, content: Content<'_, V>) -> Result<(), Error> {
        let key = &*address.key;
        let mut tokens = Tokens::for_entries(&self.generation_key, [address].into_iter());
        let adds: Vec<_> = tokens.adds().collect();
        tokens.learn(&adds, self.execute(&adds).await?.into_iter());
        let generation = tokens.generation(0).unwrap_or_default();
        let ops = match self.seal(key, content, &generation, self.moment().await) {
            Some(Sealed { bytes, ttl, .. }) => {
                tokens::keep(&generation, ttl).chain([Op::set(key, bytes, ttl)]).collect()
            }
            None => vec![Op::delete(key)],
        };
        self.execute(&ops).await.map(drop)
    }

    /// Removes an old value whose replacement was not written: a store that is full, or has lost
    /// the server of a token, still deletes. The write's failure has been counted already.
    async fn remove_unreplaced(&self, key: &str) {
        if self.store.delete(key).await.is_ok() {
            let _ = self.announce(Notice::Entry(key)).await;
        }
    }

    pub(super) async fn announce(&self, notice: Notice<'_>) -> Result<(), Error> {
        self.store.announce(notice, self.id).await.inspect_err(|error| self.store_failed(error))
    }

    /// `None` if there is nothing to store, or it cannot be stored.
    fn seal(
        &self,
        key: &str,
        content: Content<'_, V>,
        generation: &Generation,
        moment: Moment,
    ) -> Option<Sealed> {
        let (value, lifetime) = content?;
        let payload =
            value.map(|value| self.coding.encode(value, &self.store.context(key))).transpose();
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
        let (codec, written, generation) =
            (self.coding.codec.id(), moment.date, digest_of(generation));
        let fresh_until = self.plainly_fresh_until(
            value.is_some(),
            written.saturating_add(lifetime),
            lifetime,
            written,
        );
        Some(Sealed {
            bytes: Header { codec, written, lifetime, generation, ..Header::new(kind) }
                .seal(key, &payload.unwrap_or_default()),
            ttl: ttl_of(lifetime.saturating_add(grace)),
            keep_until: moment.trusted_until.min(moment.at(fresh_until)),
        })
    }
}
