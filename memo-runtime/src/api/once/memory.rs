//! Records in memory. None is dropped before its time: when there is no room, keys are refused.

use std::collections::BTreeMap;
use std::future::ready;
use std::hash::Hash;
use std::sync::{Arc, Mutex, Weak};

use foldhash::HashMap;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::api::once::error::OnceError;
use crate::api::once::ledger::{Arguments, Asking, Begun, Ledger, OnceState, Permit};
use crate::api::once::rules::{OnAbandoned, Rules};
use crate::context::Context;
use crate::rt::clock::Clock;
use crate::rt::housekeeper::{Alarm, Chore};
use crate::rt::sync::lock_std;
use crate::types::outcome::Cacheable;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

/// Expired records are freed in sweeps at least this far apart.
const SWEEP: Nanos = 250 * MILLISECOND;

pub(super) struct InMemory<K, V> {
    table: Mutex<Table<K, V>>,
    rules: Rules,
    clock: Clock,
    alarm: Alarm,
    this: Weak<Self>,
}

struct Table<K, V> {
    records: HashMap<K, Record<V>>,
    /// The records that have ended, by deadline and a number that tells them apart.
    deadlines: BTreeMap<(Nanos, u64), K>,
    ended: u64,
}

struct Record<V> {
    arguments: Arguments,
    stage: Stage<V>,
    deadline: Option<(Nanos, u64)>,
}

enum Stage<V> {
    /// The channel closes when the body ends.
    Running(watch::Receiver<()>),
    Done(Arc<V>),
    Abandoned,
}

impl<K: Hash + Eq, V> Table<K, V> {
    fn remove(&mut self, key: &K) -> Option<Record<V>> {
        let record = self.records.remove(key)?;
        record.deadline.and_then(|deadline| self.deadlines.remove(&deadline));
        Some(record)
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> InMemory<K, V> {
    pub(super) fn new(rules: Rules) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| Self {
            table: Mutex::new(Table {
                records: HashMap::default(),
                deadlines: BTreeMap::new(),
                ended: 0,
            }),
            rules,
            clock: Context::current().clock.clone(),
            alarm: Alarm::new(this.clone()),
            this: this.clone(),
        })
    }

    /// Runs `change` on the records that have not expired. What it puts in its second argument
    /// is dropped after the lock.
    fn with<R>(&self, change: impl FnOnce(&mut Table<K, V>, &mut Vec<Record<V>>) -> R) -> R {
        let (now, mut removed) = (self.clock.now(), Vec::new());
        let mut table = lock_std(&self.table);
        while let Some(first) = table.deadlines.first_entry().filter(|first| first.key().0 <= now) {
            let key = first.remove();
            removed.extend(table.records.remove(&key));
        }
        if table.records.len() < table.records.capacity() / 8 {
            table.records.shrink_to(64);
        }
        let result = change(&mut table, &mut removed);
        if let Some((&(first, _), _)) =
            table.deadlines.first_key_value().filter(|_| self.clock.is_system())
        {
            self.alarm.ring_by(first.saturating_add(SWEEP));
        }
        result
    }

    /// Without a stage, frees the key.
    fn end(&self, key: &K, stage: Option<Stage<V>>) {
        self.with(|table, removed| match (stage, table.records.get_mut(key)) {
            (Some(stage), Some(record)) => {
                table.ended += 1;
                let deadline = (self.clock.now().saturating_add(self.rules.ttl), table.ended);
                (record.stage, record.deadline) =
                    (stage, Some(deadline).filter(|&(at, _)| at != NEVER));
                table.deadlines.extend(record.deadline.map(|deadline| (deadline, key.clone())));
            }
            _ => removed.extend(table.remove(key)),
        });
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Chore for InMemory<K, V> {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.with(|_, _| ());
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Ledger<K, V> for InMemory<K, V> {
    fn begin<'a>(&'a self, key: &'a K, arguments: &'a Arguments, _: u32) -> Asking<'a, Begun<V>> {
        let mut done = None;
        let begun = self.with(|table, removed| {
            match table.records.get(key) {
                Some(record) if record.arguments != *arguments => return Err(OnceError::Mismatch),
                Some(Record { stage: Stage::Done(value), .. }) => {
                    done = Some(Arc::clone(value));
                    return Ok(None);
                }
                Some(Record { stage: Stage::Running(ended), .. }) => {
                    let mut ended = ended.clone();
                    return Ok(Some(Begun::Busy(
                        async move { drop(ended.changed().await) }.boxed(),
                    )));
                }
                Some(_) if self.rules.on_abandoned == OnAbandoned::Retry => {
                    removed.extend(table.remove(key))
                }
                Some(_) => return Err(OnceError::Abandoned),
                None if table.records.len() as u64 >= self.rules.capacity => {
                    return Err(OnceError::Full);
                }
                None => {}
            }
            let ((running, ended), ledger) =
                (watch::channel(()), self.this.upgrade().expect("it is in use"));
            table.records.insert(
                key.clone(),
                Record {
                    arguments: arguments.clone(),
                    stage: Stage::Running(ended),
                    deadline: None,
                },
            );
            Ok(Some(Begun::Run(Box::new(Running {
                ledger,
                key: key.clone(),
                ending: None,
                _running: running,
            }))))
        });
        let done = || Begun::Done(V::clone(&done.expect("it was begun or done")));
        ready(begun.map(|begun| begun.unwrap_or_else(done))).boxed()
    }

    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>> {
        let state =
            self.with(|table, _| match table.records.get(key).map(|record| &record.stage) {
                Some(Stage::Done(value)) => Err(Arc::clone(value)),
                Some(Stage::Running(_)) => Ok(OnceState::Running),
                Some(Stage::Abandoned) => Ok(OnceState::Abandoned),
                None => Ok(OnceState::Unused),
            });
        ready(Ok(state.unwrap_or_else(|value| OnceState::Done(V::clone(&value))))).boxed()
    }

    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool> {
        let cleared = self.with(|table, removed| match table.records.get(key) {
            Some(Record { stage: Stage::Running(_), .. }) => Err(OnceError::InFlight),
            _ => Ok(table.remove(key).map(|record| removed.push(record)).is_some()),
        });
        ready(cleared).boxed()
    }
}

struct Running<K: Cacheable + Hash + Eq, V: Cacheable> {
    ledger: Arc<InMemory<K, V>>,
    key: K,
    /// What the record becomes when this is dropped.
    ending: Option<Stage<V>>,
    _running: watch::Sender<()>,
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Permit<V> for Running<K, V> {
    fn start(&mut self) {
        self.ending = Some(Stage::Abandoned);
    }

    fn end(mut self: Box<Self>, value: Option<V>) -> BoxFuture<'static, ()> {
        self.ending = value.map(|value| Stage::Done(Arc::new(value)));
        ready(()).boxed()
    }
}

impl<K: Cacheable + Hash + Eq, V: Cacheable> Drop for Running<K, V> {
    fn drop(&mut self) {
        self.ledger.end(&self.key, self.ending.take());
    }
}
