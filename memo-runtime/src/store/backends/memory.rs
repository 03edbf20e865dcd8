//! `memory:`, a store within one process, with a bus of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use bytes::Bytes;

use crate::context::Context;
use crate::rt::clock::Clock;
use crate::rt::housekeeper::{Alarm, Chore};
use crate::rt::sync::lock_std;
use crate::store::dynamic::{PAGE, Page, page_of};
use crate::store::interface::{Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Effect, Op, Reply};
use crate::types::error::Error;
use crate::types::time::{MILLISECOND, NEVER, Nanos, nanos};

/// Expired keys are freed in sweeps at least this far apart.
const SWEEP: Nanos = 250 * MILLISECOND;

/// It evicts nothing, so it is bounded only by the lifetimes of its keys.
#[derive(Clone)]
pub(in crate::store) struct Memory(Arc<Inner>);

struct Inner {
    keys: Mutex<Keys>,
    listeners: Mutex<Vec<Weak<Listener>>>,
    clock: Clock,
    alarm: Alarm,
}

#[derive(Default)]
struct Keys {
    values: BTreeMap<Arc<str>, (Bytes, Nanos)>,
    deadlines: BTreeSet<(Nanos, Arc<str>)>,
}

impl Memory {
    pub(in crate::store) fn new() -> Self {
        Self(Arc::new_cyclic(|inner: &Weak<Inner>| Inner {
            keys: Mutex::default(),
            listeners: Mutex::default(),
            clock: Context::current().clock.clone(),
            alarm: Alarm::new(inner.clone()),
        }))
    }
}

impl Inner {
    /// Locks the keys, none of which has then expired.
    fn live(&self, now: Nanos) -> std::sync::MutexGuard<'_, Keys> {
        let mut keys = lock_std(&self.keys);
        while let Some((_, key)) =
            keys.deadlines.first().filter(|(deadline, _)| *deadline <= now).cloned()
        {
            keys.remove(&key);
        }
        keys
    }

    fn plan_sweep(&self, keys: &Keys) {
        if let Some((first, _)) = keys.deadlines.first().filter(|_| self.clock.is_system()) {
            self.alarm.ring_by(first.saturating_add(SWEEP));
        }
    }
}

impl Chore for Inner {
    fn alarm(&self) -> &Alarm {
        &self.alarm
    }

    fn run(&self) {
        self.plan_sweep(&self.live(self.clock.now()));
    }
}

impl Keys {
    fn remove(&mut self, key: &str) {
        if let Some((key, (_, deadline))) = self.values.remove_entry(key) {
            self.deadlines.remove(&(deadline, key));
        }
    }

    fn apply(&mut self, op: &Op, now: Nanos) -> Result<Reply, Error> {
        let left =
            |deadline: Nanos| (deadline != NEVER).then(|| Duration::from_nanos(deadline - now));
        let (reply, effect) = op
            .action
            .apply(self.values.get(&*op.key).map(|(value, deadline)| (value, left(*deadline))))?;
        if !matches!(effect, Effect::None) {
            self.remove(&op.key);
        }
        if let Effect::Put(value, ttl) = effect {
            let (key, deadline) =
                (Arc::from(&*op.key), ttl.map_or(NEVER, |ttl| now.saturating_add(nanos(ttl))));
            self.deadlines.extend((deadline != NEVER).then(|| (deadline, Arc::clone(&key))));
            self.values.insert(key, (value, deadline));
        }
        Ok(reply)
    }
}

impl Store for Memory {
    core_through_execute!();

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let now = self.0.clock.now();
        let mut keys = self.0.live(now);
        let replies = ops.iter().map(|op| keys.apply(op, now)).collect();
        self.0.plan_sweep(&keys);
        replies
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let start = cursor.as_deref().map_or(Bound::Included(prefix), Bound::Excluded);
        let keys = self.0.live(self.0.clock.now());
        let keys =
            keys.values.range::<str, _>((start, Bound::Unbounded)).map(|(key, _)| key.to_string());
        Ok(page_of(keys.take_while(|key| key.starts_with(prefix)).take(PAGE)))
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        let listeners = lock_std(&self.0.listeners).clone();
        listeners.iter().filter_map(Weak::upgrade).for_each(|listener| listener.message(&message));
        Ok(())
    }

    async fn listen(&self, listener: Listener) -> Error {
        let listener = Arc::new(listener);
        {
            let mut listeners = lock_std(&self.0.listeners);
            listeners.retain(|listener| listener.strong_count() > 0);
            listeners.push(Arc::downgrade(&listener));
        }
        listener.connected_in_process();
        std::future::pending().await
    }
}
