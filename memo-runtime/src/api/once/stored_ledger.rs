//! Answers a call of `once` from the records in a store: a value, a wait, or the right to run.

use std::hash::Hash;

use bytes::Bytes;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Asking, Begun, Ledger, OnceState, count_answer};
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

/// A key as it was read.
enum Found<V> {
    Nothing,
    Done(Record, Option<V>),
    Running(Record),
    Abandoned(Record, Bytes),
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

    async fn read(&self, place: &Place) -> Result<Found<V>, OnceError> {
        let key = &*place.key;
        let mut bytes = self.store.one(Op::get(key)).await?.into_value()?;
        let mut retries = self.store.retries();
        loop {
            let Some(current) = bytes else { return Ok(Found::Nothing) };
            let (record, payload) = Record::open(key, &current).ok_or(OnceError::Unreadable)?;
            if place.is_foreign(&record) {
                return Err(OnceError::Mismatch);
            }
            if record.stage != Stage::Running {
                let is_ours = record.stage == Stage::Done && record.codec == self.coding.codec.id();
                let value = is_ours.then(|| {
                    self.coding
                        .codec
                        .decode(payload, &self.store.context(key))
                        .ok()
                        .map(Erased::downcast)
                });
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
        let (place, arguments) = (self.place(key)?, arguments.clone().map_err(Error::from)?);
        let mut retries = self.store.retries();
        loop {
            let replaces = match self.read(&place).await? {
                Found::Done(record, _) | Found::Running(record) | Found::Abandoned(record, _)
                    if record.arguments != arguments =>
                {
                    return Err(OnceError::Mismatch);
                }
                Found::Done(_, value) => {
                    return value.map(Begun::Done).ok_or(OnceError::Unreadable);
                }
                Found::Running(_) => {
                    return Ok(Begun::Busy(timer::sleep(Backoff::POLL.after(asked))));
                }
                Found::Abandoned(_, bytes) if self.rules.on_abandoned == OnAbandoned::Retry => {
                    Some(bytes)
                }
                Found::Abandoned(..) => return Err(OnceError::Abandoned),
                Found::Nothing => None,
            };
            let record = Record {
                stage: Stage::Running,
                owner: place.new_owner(),
                codec: self.coding.codec.id(),
                arguments,
            };
            let ledger = self.this.upgrade().expect("it is in use");
            let run = Run::new(ledger, place.key.clone(), record);
            let was_abandoned = replaces.is_some();
            if let Some(running) = run.take(replaces).await? {
                if was_abandoned {
                    self.rules.tally.count(Counted::FoundAbandoned);
                }
                return Ok(Begun::Run(running));
            }
            retries.pause().await?;
        }
    }
}

impl<K: Cacheable + Hash, V: Cacheable> Ledger<K, V> for Stored<K, V> {
    fn begin<'a>(
        &'a self,
        key: &'a K,
        arguments: &'a Arguments,
        asked: u32,
    ) -> Asking<'a, Begun<V>> {
        Box::pin(async move {
            let answer = self.try_begin(key, arguments, asked).await;
            count_answer(&self.rules.tally, &answer);
            answer
        })
    }

    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>> {
        Box::pin(async {
            Ok(match self.read(&self.place(key)?).await? {
                Found::Nothing => OnceState::Unused,
                Found::Done(_, value) => OnceState::Done(value.ok_or(OnceError::Unreadable)?),
                Found::Running(_) => OnceState::Running,
                Found::Abandoned(..) => OnceState::Abandoned,
            })
        })
    }

    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool> {
        Box::pin(async {
            let place = self.place(key)?;
            clear(&self.store, &place.key, |record| place.is_foreign(record)).await
        })
    }
}
