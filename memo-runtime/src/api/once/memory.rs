//! Records in memory. None is dropped before its time: when there is no room, keys are refused.

use std::future::ready;
use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Asking, Begun, Ledger, OnceState, Permit};
use crate::api::once::rules::{OnAbandoned, Rules};
use crate::context::Context;
use crate::context::once_tally::Counted;
use crate::rt::expiring_map::{Change, ExpiringMap, Live, Membership};
use crate::rt::sync::Padded;
use crate::types::outcome::Cacheable;
use crate::types::time::NEVER;

pub(super) struct InMemory<K, V> {
    /// A record expires only once its body has ended.
    records: Arc<ExpiringMap<K, Record<V>, Room>>,
    rules: Rules,
}

struct Record<V> {
    arguments: Arguments,
    stage: Stage<V>,
}

#[derive(Clone)]
enum Stage<V> {
    /// The channel closes when the body ends.
    Running(watch::Receiver<()>),
    /// In an `Arc`, so that the value is cloned after the map is unlocked.
    Done(Arc<V>),
    Abandoned,
}

/// How many more records fit. It has a cache line to itself, as replays do not need it.
struct Room(Padded<AtomicU64>);

impl<K> Membership<K> for Room {
    type Refusal = OnceError;

    fn admit(&self, _: &Arc<K>) -> Result<(), OnceError> {
        let taken = self.0.0.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(1));
        taken.map(drop).map_err(|_| OnceError::Full)
    }

    fn release(&self, _: &Arc<K>) {
        self.0.0.fetch_add(1, Relaxed);
    }
}

impl<V: Cacheable> Stage<V> {
    /// What a duplicate gets.
    fn answer(self) -> Result<Begun<V>, OnceError> {
        match self {
            Self::Running(mut ended) => {
                Ok(Begun::Busy(async move { drop(ended.changed().await) }.boxed()))
            }
            Self::Done(value) => Ok(Begun::Done(V::clone(&value))),
            Self::Abandoned => Err(OnceError::Abandoned),
        }
    }
}

/// Why a call does not run the body: the stage of the first call, or other arguments.
type Duplicate<V> = Result<Stage<V>, OnceError>;

impl<K: Cacheable + Hash + Eq, V: Cacheable> InMemory<K, V> {
    pub(super) fn new(rules: Rules) -> Arc<Self> {
        let room = Room(Padded(AtomicU64::new(rules.capacity)));
        Arc::new(Self { records: ExpiringMap::new(Context::current().clock.clone(), room), rules })
    }

    /// `None` if a call with these arguments may run the body.
    fn duplicate(&self, live: Live<'_, Record<V>>, arguments: &Arguments) -> Option<Duplicate<V>> {
        let (record, _) = live?;
        match &record.stage {
            _ if record.arguments != *arguments => Some(Err(OnceError::Mismatch)),
            Stage::Abandoned if self.rules.on_abandoned == OnAbandoned::Retry => None,
            stage => Some(Ok(stage.clone())),
        }
    }

    /// Takes a key that was free a moment ago, unless another call has got there first.
    fn take(self: Arc<Self>, key: &K, arguments: &Arguments) -> Result<Begun<V>, OnceError> {
        let (key, (running, ended)) = (Arc::new(key.clone()), watch::channel(()));
        let (duplicate, displaced) = self.records.update(&key, |live| {
            if let Some(duplicate) = self.duplicate(live, arguments) {
                return (Some(duplicate), Change::Keep);
            }
            // The only record that lets a call run is an abandoned one.
            if live.is_some() {
                self.rules.tally.count(Counted::FoundAbandoned);
            }
            let stage = Stage::Running(ended.clone());
            (None, Change::Put(Record { arguments: arguments.clone(), stage }, NEVER))
        })?;
        if let Some(duplicate) = duplicate {
            return duplicate?.answer();
        }
        let permit = Box::new(Running { ledger: self, key, ending: None, _running: running });
        // If the old record's `Drop` panics, the permit is there to free the key.
        drop(displaced);
        Ok(Begun::Run(permit))
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Ledger<K, V> for InMemory<K, V> {
    fn begin<'a>(
        self: Arc<Self>,
        key: &'a K,
        arguments: &'a Arguments,
        _: u32,
    ) -> Asking<'a, Begun<V>> {
        let duplicate = self.records.read(key, |live| self.duplicate(live, arguments));
        ready(duplicate.map_or_else(|| self.take(key, arguments), |found| found?.answer())).boxed()
    }

    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>> {
        let state = match self.records.read(key, |live| Some(live?.0.stage.clone())) {
            Some(Stage::Done(value)) => OnceState::Done(V::clone(&value)),
            Some(Stage::Running(_)) => OnceState::Running,
            Some(Stage::Abandoned) => OnceState::Abandoned,
            None => OnceState::Unused,
        };
        ready(Ok(state)).boxed()
    }

    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool> {
        let updated = self.records.update(&Arc::new(key.clone()), |live| {
            match live.map(|(record, _)| &record.stage) {
                Some(Stage::Running(_)) => (Err(OnceError::InFlight), Change::Keep),
                stage => (Ok(stage.is_some()), Change::Remove),
            }
        });
        ready(updated.and_then(|(cleared, _displaced)| cleared)).boxed()
    }
}

struct Running<K: Cacheable + Hash + Eq, V: Cacheable> {
    ledger: Arc<InMemory<K, V>>,
    key: Arc<K>,
    /// What the record becomes when this is dropped. Without a stage, the key is freed.
    ending: Option<Stage<V>>,
    /// Dropped after the record has changed, which wakes the duplicates that wait.
    _running: watch::Sender<()>,
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Permit<V> for Running<K, V> {
    fn start(&mut self) {
        self.ledger.rules.tally.count(Counted::Run);
        self.ending = Some(Stage::Abandoned);
    }

    fn end(mut self: Box<Self>, value: Option<V>) -> BoxFuture<'static, ()> {
        self.ending = value.map(|value| Stage::Done(Arc::new(value)));
        ready(()).boxed()
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Drop for Running<K, V> {
    fn drop(&mut self) {
        let InMemory { records, rules } = &*self.ledger;
        if matches!(self.ending, Some(Stage::Abandoned)) {
            rules.tally.count(Counted::AbandonedRun);
        }
        // The key has a record, so this needs no room and cannot be refused.
        let _displaced = records.update(&self.key, |live| {
            let ended = live.and_then(|(record, _)| {
                Some(Record { stage: self.ending.take()?, arguments: record.arguments.clone() })
            });
            ((), ended.map_or(Change::Remove, |record| Change::Put(record, rules.ttl)))
        });
    }
}
