//! Records in a store.
//!
//! A run first writes a lease, a key with a short `ttl` that it renews, and then adds a
//! `Running` record that names the lease. Only the run whose add succeeds has the body. A
//! `Running` record without its lease is abandoned. So only the store's clock is used, and a
//! holder that was merely slow can still record its value.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::Serialize;
use tokio::sync::OnceCell;

use super::builder::Rules;
use super::ledger::{Arguments, Asking, Begun, Ledger, OnceState, Permit};
use super::record::{Record, Stage};
use super::{OnAbandoned, OnceError};
use crate::clock::{self, NEVER};
use crate::codec::CodecError;
use crate::query_key::canonical::{self, Order};
use crate::shared::Coding;
use crate::store::{Expected, Op, Reply, Retention, SharedStore, io, random};
use crate::{Cacheable, Error, ErrorKind, executor};

const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(250);

/// Arguments as their hash.
pub(crate) fn fingerprint(arguments: &impl Serialize) -> Arguments {
    Arguments::new(
        canonical::encode(arguments, Order::Kept).map(|bytes| *blake3::hash(&bytes).as_bytes()),
    )
}

pub(super) struct Stored<K, V> {
    name: String,
    store: SharedStore,
    coding: Coding<K, V>,
    rules: Rules,
    fitness: OnceCell<()>,
    this: Weak<Self>,
}

/// A key as it was read.
enum Found<V> {
    Nothing,
    Done(Record, Option<V>),
    Running(Record),
    Abandoned(Record, Bytes),
}

impl<K: Cacheable, V: Cacheable> Stored<K, V> {
    pub(super) fn new(
        name: String,
        store: SharedStore,
        coding: Coding<K, V>,
        rules: Rules,
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            name,
            store,
            coding,
            rules,
            fitness: OnceCell::new(),
            this: this.clone(),
        })
    }

    fn ttl(&self) -> Option<Duration> {
        (self.rules.ttl != NEVER).then(|| Duration::from_nanos(self.rules.ttl))
    }

    /// A running record outlasts its lease, or a long body's key could be run a second time.
    fn running_ttl(&self) -> Option<Duration> {
        self.ttl().map(|ttl| ttl.saturating_add(self.rules.lease))
    }

    fn key(&self, key: &K) -> Result<String, Error> {
        Ok((self.coding.key_of)(&self.coding.prefix, key)?.into())
    }

    async fn check_fitness(&self) -> Result<(), Error> {
        match self.store.retention().await? {
            Retention::Evicts => {
                return Err(Error::new(
                    ErrorKind::Unsupported,
                    "this store drops keys early, so it cannot hold `once` records",
                ));
            }
            Retention::MayEvict => tracing::warn!(
                once = self.name,
                "the store is set to evict keys, and a body whose record it evicts runs again"
            ),
            Retention::Keeps => {}
        }
        Ok(())
    }

    async fn read(&self, key: &str) -> Result<Found<V>, OnceError> {
        let mut bytes = self.store.one(Op::get(key)).await?.into_value()?;
        loop {
            let Some(current) = bytes else { return Ok(Found::Nothing) };
            let (record, payload) = Record::open(key, &current).ok_or(OnceError::Unreadable)?;
            if record.stage != Stage::Running {
                let is_ours = record.stage == Stage::Done && record.codec == self.coding.codec.id();
                let value = is_ours
                    .then(|| self.coding.codec.decode(payload, &self.store.context(key)).ok());
                return Ok(Found::Done(record, value.flatten()));
            }
            if self.store.has(&record.lease_key(key)).await? {
                return Ok(Found::Running(record));
            }
            // A run that has just ended has no lease either.
            bytes = self.store.one(Op::get(key)).await?.into_value()?;
            if bytes.as_ref() == Some(&current) {
                return Ok(Found::Abandoned(record, current));
            }
        }
    }

    async fn try_begin(
        &self,
        key: &K,
        arguments: &Arguments,
        asked: u32,
    ) -> Result<Begun<V>, OnceError> {
        self.fitness.get_or_try_init(|| self.check_fitness()).await?;
        let arguments =
            arguments.get::<Result<[u8; 32], CodecError>>().expect("a store is given fingerprints");
        let (key, arguments) = (self.key(key)?, arguments.clone().map_err(Error::from)?);
        loop {
            let replaces = match self.read(&key).await? {
                Found::Done(record, _) | Found::Running(record) | Found::Abandoned(record, _)
                    if record.arguments != arguments =>
                {
                    return Err(OnceError::Mismatch);
                }
                Found::Done(_, value) => {
                    return value.map(Begun::Done).ok_or(OnceError::Unreadable);
                }
                Found::Running(_) => {
                    return Ok(Begun::Busy(executor::sleep(
                        FIRST_POLL.saturating_mul(1 << asked.min(8)).min(LAST_POLL),
                    )));
                }
                Found::Abandoned(_, bytes) if self.rules.on_abandoned == OnAbandoned::Retry => {
                    Some(bytes)
                }
                Found::Abandoned(..) => return Err(OnceError::Abandoned),
                Found::Nothing => None,
            };
            let record = Record {
                stage: Stage::Running,
                owner: u128::from_be_bytes(random()),
                codec: self.coding.codec.id(),
                arguments,
            };
            let ledger = self.this.upgrade().expect("it is in use");
            let run =
                Arc::new(Run { bytes: record.seal(&key, &[]), key: key.clone(), record, ledger });
            // From here on, an error or a drop gives the key back, in case the store has taken it.
            let mut running = Box::new(Running { run: Some(Arc::clone(&run)), started: false });
            let take = Op::swap(&*key, replaces, Some(run.bytes.clone()), self.running_ttl());
            if self.store.execute(&[run.lease(), take]).await?[1] == Reply::Done(true) {
                io::spawn(renew(Arc::downgrade(&run), self.rules.lease / 3));
                return Ok(Begun::Run(running));
            }
            running.run = None;
            run.end_lease();
        }
    }
}

impl<K: Cacheable, V: Cacheable> Ledger<K, V> for Stored<K, V> {
    fn begin<'a>(
        &'a self,
        key: &'a K,
        arguments: &'a Arguments,
        asked: u32,
    ) -> Asking<'a, Begun<V>> {
        self.try_begin(key, arguments, asked).boxed()
    }

    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>> {
        Box::pin(async {
            Ok(match self.read(&self.key(key)?).await? {
                Found::Nothing => OnceState::Unused,
                Found::Done(_, value) => OnceState::Done(value.ok_or(OnceError::Unreadable)?),
                Found::Running(_) => OnceState::Running,
                Found::Abandoned(..) => OnceState::Abandoned,
            })
        })
    }

    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool> {
        Box::pin(async {
            let key = self.key(key)?;
            loop {
                let Some(bytes) = self.store.one(Op::get(&*key)).await?.into_value()? else {
                    return Ok(false);
                };
                if let Some((record, _)) =
                    Record::open(&key, &bytes).filter(|(record, _)| record.stage == Stage::Running)
                    && self.store.has(&record.lease_key(&key)).await?
                {
                    return Err(OnceError::InFlight);
                }
                if self
                    .store
                    .one(Op::swap_if(&*key, Expected::head_of(&bytes), None, None))
                    .await?
                    .into_done()?
                {
                    return Ok(true);
                }
            }
        })
    }
}

/// One run of a body. Its lease is renewed for as long as this lives.
struct Run<K, V> {
    ledger: Arc<Stored<K, V>>,
    key: String,
    record: Record,
    bytes: Bytes,
}

impl<K: Cacheable, V: Cacheable> Run<K, V> {
    /// A set, so that a holder which was slow gets its lease back.
    fn lease(&self) -> Op {
        Op::set(self.record.lease_key(&self.key), Bytes::new(), Some(self.ledger.rules.lease))
    }

    fn end_lease(&self) {
        let (store, key) = (self.ledger.store.clone(), self.record.lease_key(&self.key));
        io::spawn(async move { drop(store.delete(&key).await) });
    }

    /// Replaces the running record by this one, or removes it. These can be repeated.
    fn ending(&self, new: Option<Bytes>) -> Vec<Op> {
        let (key, ttl) = (&*self.key, self.ledger.ttl());
        // The add is for a record that was cleared or has expired under a holder that stalled.
        let add = new.clone().map(|new| Op::add(key, new, ttl));
        let swap = Op::swap(key, Some(self.bytes.clone()), new, ttl);
        [swap].into_iter().chain(add).chain([Op::delete(self.record.lease_key(key))]).collect()
    }

    fn done(&self, value: &V) -> Bytes {
        let ledger = &self.ledger;
        match ledger.coding.encode(value, &ledger.store.context(&self.key)) {
            Ok(payload) => Record { stage: Stage::Done, ..self.record }.seal(&self.key, &payload),
            Err(reason) => {
                tracing::warn!(once = ledger.name, %reason, "a value cannot be recorded, so duplicates get an error");
                Record { stage: Stage::DoneWithoutValue, ..self.record }.seal(&self.key, &[])
            }
        }
    }

    /// Goes on until the store has it, or the record would have expired anyway.
    async fn keep_trying(self: Arc<Self>, ops: Vec<Op>) {
        let end = clock::exact().saturating_add(self.ledger.rules.ttl);
        while self
            .ledger
            .store
            .execute(&ops)
            .await
            .is_err_and(|error| error.kind() != ErrorKind::Closed)
            && clock::exact() < end
        {
            tokio::time::sleep(RETRY).await;
        }
    }
}

async fn renew<K: Cacheable, V: Cacheable>(run: Weak<Run<K, V>>, period: Duration) {
    loop {
        tokio::time::sleep(period).await;
        let Some(run) = run.upgrade() else { return };
        let ops = [
            run.lease(),
            Op::extend(&*run.key, Expected::head_of(&run.bytes), run.ledger.running_ttl()),
        ];
        let store = run.ledger.store.clone();
        io::spawn(async move { drop(store.execute(&ops).await) });
    }
}

struct Running<K: Cacheable, V: Cacheable> {
    run: Option<Arc<Run<K, V>>>,
    started: bool,
}

impl<K: Cacheable, V: Cacheable> Permit<V> for Running<K, V> {
    fn start(&mut self) {
        self.started = true;
    }

    fn end(mut self: Box<Self>, value: Option<V>) -> BoxFuture<'static, ()> {
        let run = self.run.as_ref().expect("a permit ends once");
        let ops = run.ending(value.map(|value| run.done(&value)));
        // If this future fails or is dropped, our own runtime takes over.
        let mut pending = Unrecorded(self.run.take().map(|run| (run, ops)));
        Box::pin(async move {
            let Some((run, ops)) = &pending.0 else { return };
            match run.ledger.store.execute(ops).await {
                Ok(_) => drop(pending.0.take()),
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
            Some(run) if self.started => run.end_lease(),
            Some(run) => io::spawn(Arc::clone(&run).keep_trying(run.ending(None))),
            None => {}
        }
    }
}

struct Unrecorded<K: Cacheable, V: Cacheable>(Option<(Arc<Run<K, V>>, Vec<Op>)>);

impl<K: Cacheable, V: Cacheable> Drop for Unrecorded<K, V> {
    fn drop(&mut self) {
        if let Some((run, ops)) = self.0.take() {
            io::spawn(run.keep_trying(ops));
        }
    }
}
