//! Answers a call of `once` from the records in a store: a value, a wait, or the right to run.

use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Asking, Begun, Ledger, OnceState};
use crate::api::once::owner::Hashed;
use crate::api::once::record::{Record, Stage};
use crate::api::once::rules::OnAbandoned;
use crate::api::once::run::Run;
use crate::api::once::stored::{Pulse, Stored, clear, pulse};
use crate::codec::error::CodecError;
use crate::context::once_tally::Counted;
use crate::rt::random::random;
use crate::rt::timer;
use crate::store::backoff::Backoff;
use crate::store::interface::Retention;
use crate::store::op::Op;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::error::{Error, ErrorKind};
use crate::types::outcome::Cacheable;

/// A record as it was read. Its state is an error if its value cannot be read.
struct Found<V> {
    record: Record,
    bytes: Bytes,
    state: Result<OnceState<V>, OnceError>,
}

/// Where a key's record is, and for a key that may share that place, what tells it from the others.
struct Place {
    key: String,
    hashed: Option<Hashed>,
}

impl Place {
    fn is_foreign(&self, record: &Record) -> bool {
        self.hashed.as_ref().is_some_and(|hashed| hashed.contradicts(record.owner))
    }

    fn new_owner(&self) -> u128 {
        self.hashed.as_ref().map_or_else(|| u128::from_be_bytes(random()), Hashed::new_owner)
    }
}

impl<K: Cacheable + Hash, V: Cacheable> Stored<K, V> {
    fn place(&self, key: &K) -> Result<Place, Error> {
        Ok(Place {
            key: (self.coding.key_of)(&self.coding.prefix, ErasedRef::new(key))?.into(),
            hashed: self.coding.prove.map(|_| Hashed::of(key)),
        })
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

    async fn read(&self, place: &Place) -> Result<Option<Found<V>>, OnceError> {
        let key = &*place.key;
        let mut current = self.store.one(Op::get(key)).await?.into_value()?;
        let mut retries = self.store.retries();
        while let Some(bytes) = current {
            let (record, payload) = Record::open(key, &bytes).ok_or(OnceError::Unreadable)?;
            if place.is_foreign(&record) {
                return Err(OnceError::Mismatch);
            }
            let state = match record.stage {
                Stage::Done if record.codec == self.coding.codec.id() => {
                    let value = self.coding.codec.decode(payload, &self.store.context(key));
                    value.map(Erased::downcast).map(OnceState::Done).or(Err(OnceError::Unreadable))
                }
                Stage::Done | Stage::DoneWithoutValue => Err(OnceError::Unreadable),
                Stage::Running => match pulse(&self.store, key, &record, &bytes).await? {
                    Pulse::Running => Ok(OnceState::Running),
                    Pulse::Abandoned => Ok(OnceState::Abandoned),
                    Pulse::Changed(newer) => {
                        current = newer;
                        retries.pause().await?;
                        continue;
                    }
                },
            };
            return Ok(Some(Found { record, bytes, state }));
        }
        Ok(None)
    }
}

impl<K: Cacheable + Hash, V: Cacheable> Ledger<K, V> for Stored<K, V> {
    fn begin<'a>(
        self: Arc<Self>,
        key: &'a K,
        arguments: &'a Arguments,
        asked: u32,
    ) -> Asking<'a, Begun<V>> {
        Box::pin(async move {
            self.fitness.get_or_try_init(|| self.check_fitness()).await?;
            let arguments = arguments.get::<Result<[u8; 32], CodecError>>();
            let arguments = arguments.expect("a store is given fingerprints").clone();
            let (place, arguments) = (self.place(key)?, arguments.map_err(Error::from)?);
            let mut retries = self.store.retries();
            loop {
                let mut replaces = None;
                if let Some(Found { record, bytes, state }) = self.read(&place).await? {
                    if record.arguments != arguments {
                        return Err(OnceError::Mismatch);
                    }
                    match state? {
                        OnceState::Done(value) => return Ok(Begun::Done(value)),
                        OnceState::Running => {
                            return Ok(Begun::Busy(timer::sleep(Backoff::POLL.after(asked))));
                        }
                        _ if self.rules.on_abandoned == OnAbandoned::Retry => {
                            replaces = Some(bytes)
                        }
                        _ => return Err(OnceError::Abandoned),
                    }
                }
                let (owner, codec) = (place.new_owner(), self.coding.codec.id());
                let record = Record { stage: Stage::Running, owner, codec, arguments };
                let run = Run::new(Arc::clone(&self), place.key.clone(), record);
                let was_abandoned = replaces.is_some();
                if let Some(running) = run.take(replaces).await? {
                    if was_abandoned {
                        self.rules.tally.count(Counted::FoundAbandoned);
                    }
                    return Ok(Begun::Run(running));
                }
                retries.pause().await?;
            }
        })
    }

    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>> {
        Box::pin(async {
            self.read(&self.place(key)?).await?.map_or(Ok(OnceState::Unused), |found| found.state)
        })
    }

    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool> {
        Box::pin(async {
            let place = self.place(key)?;
            clear(&self.store, &place.key, |record| place.is_foreign(record)).await
        })
    }
}
