//! One run of a body, as a store sees it: taking the key, renewing the lease, and the end.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::api::once::ledger::Permit;
use crate::api::once::record::{Record, Stage};
use crate::api::once::stored::Stored;
use crate::context::once_tally::Counted;
use crate::rt::clock;
use crate::store::backoff::Backoff;
use crate::store::lease::keep_renewing;
use crate::store::op::{Expected, Op, Reply};
use crate::types::erased::ErasedRef;
use crate::types::error::{Error, ErrorKind};
use crate::types::outcome::Cacheable;

const RETRIES: Backoff = Backoff::millis(250, 2_000);
/// How many times to try to give a key back, after a request to take it failed with an unknown
/// result. The pauses add up to 35 seconds.
const WITHDRAWALS: usize = 41;

/// One run of a body. Its lease is renewed for as long as this value lives, and is then deleted.
/// A renewal keeps it alive, so none can write the lease anew afterwards.
pub(super) struct Run<K, V> {
    ledger: Arc<Stored<K, V>>,
    key: String,
    record: Record,
    bytes: Bytes,
}

impl<K: Cacheable, V: Cacheable> Run<K, V> {
    pub(super) fn new(ledger: Arc<Stored<K, V>>, key: String, record: Record) -> Arc<Self> {
        Arc::new(Self { bytes: record.seal(&key, &[]), ledger, key, record })
    }

    /// Takes the key if it still holds `replaces`. The request is a task, so that if the caller
    /// is dropped, the key is given back after it and not before.
    pub(super) async fn take(
        self: Arc<Self>,
        replaces: Option<Bytes>,
    ) -> Result<Option<Box<dyn Permit<V>>>, Error> {
        let (sender, taken) = oneshot::channel();
        self.ledger.store.clone().in_background(async move {
            let take =
                Op::swap(&*self.key, replaces, Some(self.bytes.clone()), self.ledger.running_ttl());
            match self.ledger.store.execute(&[self.lease(), take]).await {
                Ok(replies) if replies[1] == Reply::Done(true) => {
                    keep_renewing(&self, self.ledger.rules.lease / 3, Self::renew);
                    let permit: Box<dyn Permit<V>> =
                        Box::new(Running { run: Some(self), started: false });
                    drop(sender.send(Ok(Some(permit))));
                }
                Ok(_) => drop(sender.send(Ok(None))),
                Err(error) => {
                    drop(sender.send(Err(error)));
                    // The request may have been carried out, or may still be.
                    let release = Op::swap(&*self.key, Some(self.bytes.clone()), None, None);
                    self.ledger.store.keep_releasing(vec![release], WITHDRAWALS).await;
                }
            }
        });
        taken
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Unavailable, "the store panicked")))
    }

    fn lease(&self) -> Op {
        Op::set(self.record.lease_key(&self.key), Bytes::new(), Some(self.ledger.rules.lease))
    }

    /// Renews the lease. A full store refuses to set a key but still changes an expiry, so the
    /// lease is written anew only if it has lapsed. That gives it back to a holder that was merely
    /// slow.
    async fn extend_lease(&self) -> Result<(), Error> {
        let ledger = &self.ledger;
        let lease = Op::expire(self.record.lease_key(&self.key), Some(ledger.rules.lease));
        let keep = Op::extend(&*self.key, Expected::head_of(&self.bytes), ledger.running_ttl());
        if ledger.store.execute(&[lease, keep]).await?[0] != Reply::Done(true) {
            ledger.store.one(self.lease()).await?;
        }
        Ok(())
    }

    async fn renew(self: Arc<Self>, has_failed: bool) -> Result<bool, Error> {
        let renewed = self.extend_lease().await;
        if let Err(error) = &renewed
            && !has_failed
            && error.kind() != ErrorKind::Closed
        {
            tracing::warn!(once = self.ledger.name, %error, "a lease is not renewed, so its run may be taken for abandoned");
        }
        renewed.map(|()| true)
    }

    fn done(&self, value: &V) -> Bytes {
        let ledger = &self.ledger;
        match ledger.coding.encode(ErasedRef::new(value), &ledger.store.context(&self.key)) {
            Ok(payload) => Record { stage: Stage::Done, ..self.record }.seal(&self.key, &payload),
            Err(reason) => {
                tracing::warn!(once = ledger.name, %reason, "a value cannot be recorded, so duplicates get an error");
                Record { stage: Stage::DoneWithoutValue, ..self.record }.seal(&self.key, &[])
            }
        }
    }

    /// Replaces the running record by this one, or removes it. It can be repeated.
    async fn record_end(&self, new: Option<&Bytes>) -> Result<(), Error> {
        let (key, ttl) = (&*self.key, self.ledger.ttl());
        let swap = Op::swap(key, Some(self.bytes.clone()), new.cloned(), ttl);
        let store = &self.ledger.store;
        // The record may have been cleared, or have expired, under a holder that stalled.
        if let (Reply::Done(false), Some(new)) = (store.one(swap).await?, new)
            && store
                .one(Op::add(key, new.clone(), ttl))
                .await?
                .into_value()?
                .is_some_and(|other| other != *new)
        {
            tracing::warn!(
                once = self.ledger.name,
                "a body succeeded after its key had gone to another run"
            );
        }
        Ok(())
    }

    fn record_in_background(self: Arc<Self>, new: Option<Bytes>) {
        self.ledger.store.clone().in_background(self.keep_trying(new));
    }

    /// Retries the write of the run's end until it succeeds, or the record would have expired
    /// anyway.
    async fn keep_trying(self: Arc<Self>, new: Option<Bytes>) {
        let end = clock::exact().saturating_add(self.ledger.rules.ttl);
        for pause in RETRIES.pauses() {
            match self.record_end(new.as_ref()).await {
                Err(error) if error.kind() != ErrorKind::Closed && clock::exact() < end => {
                    tokio::time::sleep(pause).await
                }
                _ => return,
            }
        }
    }
}

impl<K, V> Drop for Run<K, V> {
    fn drop(&mut self) {
        let (store, key) = (self.ledger.store.clone(), self.record.lease_key(&self.key));
        self.ledger.store.in_background(async move { drop(store.delete(&key).await) });
    }
}

struct Running<K: Cacheable, V: Cacheable> {
    run: Option<Arc<Run<K, V>>>,
    started: bool,
}

impl<K: Cacheable, V: Cacheable> Permit<V> for Running<K, V> {
    fn start(&mut self) {
        self.started = true;
        self.run.iter().for_each(|run| run.ledger.rules.tally.count(Counted::Run));
    }

    fn end(mut self: Box<Self>, value: Option<V>) -> BoxFuture<'static, ()> {
        let new = self.run.as_ref().zip(value).map(|(run, value)| run.done(&value));
        // If this future fails or is dropped, our own runtime takes over.
        let mut pending = Unrecorded(self.run.take().map(|run| (run, new)));
        Box::pin(async move {
            let Some((run, new)) = &pending.0 else { return };
            match run.record_end(new.as_ref()).await {
                Ok(()) => drop(pending.0.take()),
                Err(error) => {
                    tracing::warn!(once = run.ledger.name, %error, "the end of a run is not recorded yet, and will be retried")
                }
            }
        })
    }
}

impl<K: Cacheable, V: Cacheable> Drop for Running<K, V> {
    fn drop(&mut self) {
        match self.run.take() {
            Some(run) if self.started => run.ledger.rules.tally.count(Counted::AbandonedRun),
            Some(run) => run.record_in_background(None),
            None => {}
        }
    }
}

/// A run, and the record that is to replace its own.
type Ending<K, V> = (Arc<Run<K, V>>, Option<Bytes>);

struct Unrecorded<K: Cacheable, V: Cacheable>(Option<Ending<K, V>>);

impl<K: Cacheable, V: Cacheable> Drop for Unrecorded<K, V> {
    fn drop(&mut self) {
        if let Some((run, new)) = self.0.take() {
            run.record_in_background(new);
        }
    }
}
