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
use serde::Serialize;
use tokio::sync::OnceCell;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Asking, Begun, Ledger, OnceState};
use crate::api::once::record::{Record, Stage};
use crate::api::once::rules::{OnAbandoned, Rules};
use crate::api::once::run::Run;
use crate::codec::error::CodecError;
use crate::codec::query_key::canonical::{self, Order};
use crate::rt::executor;
use crate::rt::random::random;
use crate::store::backoff::Backoff;
use crate::store::handle::SharedStore;
use crate::store::interface::Retention;
use crate::store::op::{Expected, Op};
use crate::store_tier::{Coding, ttl_of};
use crate::types::error::{Error, ErrorKind};
use crate::types::outcome::Cacheable;

/// Arguments as their hash.
pub(crate) fn fingerprint(arguments: &impl Serialize) -> Arguments {
    Arguments::new(
        canonical::encode(arguments, Order::Kept).map(|bytes| *blake3::hash(&bytes).as_bytes()),
    )
}

pub(super) struct Stored<K, V> {
    pub(super) name: String,
    pub(super) store: SharedStore,
    pub(super) coding: Coding<K, V>,
    pub(super) rules: Rules,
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

    pub(super) fn ttl(&self) -> Option<Duration> {
        ttl_of(self.rules.ttl)
    }

    /// A running record outlasts its lease, or a long body's key could be run a second time.
    pub(super) fn running_ttl(&self) -> Option<Duration> {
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
        let mut retries = self.store.retries();
        loop {
            let Some(current) = bytes else { return Ok(Found::Nothing) };
            let (record, payload) = Record::open(key, &current).ok_or(OnceError::Unreadable)?;
            if record.stage != Stage::Running {
                let is_ours = record.stage == Stage::Done && record.codec == self.coding.codec.id();
                let value = is_ours
                    .then(|| self.coding.codec.decode(payload, &self.store.context(key)).ok());
                return Ok(Found::Done(record, value.flatten()));
            }
            bytes = match pulse(&self.store, key, &record, &current).await? {
                Pulse::Running => return Ok(Found::Running(record)),
                Pulse::Abandoned => return Ok(Found::Abandoned(record, current)),
                Pulse::Changed(newer) => newer,
            };
            retries.pause().await?;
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
        let mut retries = self.store.retries();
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
                    return Ok(Begun::Busy(executor::sleep(Backoff::POLL.after(asked))));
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
            let run = Run::new(ledger, key.clone(), record);
            if let Some(running) = run.take(replaces).await? {
                return Ok(Begun::Run(running));
            }
            retries.pause().await?;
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
        Box::pin(async { clear(&self.store, &self.key(key)?).await })
    }
}

/// What has become of a run whose record was read as running.
pub(crate) enum Pulse {
    Running,
    Abandoned,
    /// The key now holds this.
    Changed(Option<Bytes>),
}

pub(crate) async fn pulse(
    store: &SharedStore,
    key: &str,
    record: &Record,
    bytes: &Bytes,
) -> Result<Pulse, Error> {
    if store.has(&record.lease_key(key)).await? {
        return Ok(Pulse::Running);
    }
    // A run that has just ended has no lease either.
    let now = store.one(Op::get(key)).await?.into_value()?;
    Ok(if now.as_ref() == Some(bytes) { Pulse::Abandoned } else { Pulse::Changed(now) })
}

/// Removes a record unless its body is running, and tells whether there was one.
pub(crate) async fn clear(store: &SharedStore, key: &str) -> Result<bool, OnceError> {
    let mut retries = store.retries();
    loop {
        let Some(bytes) = store.one(Op::get(key)).await?.into_value()? else { return Ok(false) };
        if let Some((record, _)) =
            Record::open(key, &bytes).filter(|(record, _)| record.stage == Stage::Running)
            && store.has(&record.lease_key(key)).await?
        {
            return Err(OnceError::InFlight);
        }
        if store.one(Op::swap_if(key, Expected::head_of(&bytes), None, None)).await?.into_done()? {
            return Ok(true);
        }
        retries.pause().await?;
    }
}
