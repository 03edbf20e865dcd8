//! `memory:`, a store within one process, with a bus of its own.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::context::Context;
use crate::rt::expiring_map::{Change, ExpiringMap, Live, Membership};
use crate::rt::stripes::Stripes;
use crate::rt::sync::lock_std;
use crate::rt::weak_list::WeakList;
use crate::store::dynamic::{PAGE, Page, page_of};
use crate::store::interface::{Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Effect, Op, Reply};
use crate::types::error::Error;
use crate::types::time::{NEVER, nanos};

/// It evicts nothing, so it is bounded only by the lifetimes of its keys.
#[derive(Clone)]
pub(in crate::store) struct Memory {
    values: Arc<ExpiringMap<str, Bytes, SortedKeys>>,
    listeners: Arc<WeakList<Listener>>,
}

/// The keys in order, so that a page of a scan need not visit them all.
#[derive(Default)]
struct SortedKeys(Stripes<BTreeSet<Arc<str>>>);

impl Membership<str> for SortedKeys {
    type Refusal = Infallible;

    fn admit(&self, key: &Arc<str>) -> Result<(), Infallible> {
        self.0.lock(key).insert(Arc::clone(key));
        Ok(())
    }

    fn release(&self, key: &Arc<str>) {
        self.0.lock(key).remove(key);
    }
}

impl SortedKeys {
    /// The first [`PAGE`] keys from `start` on that have the prefix.
    fn page(&self, prefix: &str, start: Bound<&str>) -> Vec<Arc<str>> {
        let mut page: Vec<Arc<str>> = Vec::new();
        for stripe in self.0.all() {
            let last = page.get(PAGE - 1).cloned();
            let belongs = |key: &&Arc<str>| {
                key.starts_with(prefix) && last.as_ref().is_none_or(|last| *key < last)
            };
            let keys = lock_std(stripe);
            let from_start = keys.range::<str, _>((start, Bound::Unbounded));
            page.extend(from_start.take_while(belongs).take(PAGE).cloned());
            drop(keys);
            page.sort();
            // A key that is deleted and set again meanwhile can turn up in two stripes.
            page.dedup();
            page.truncate(PAGE);
        }
        page
    }
}

impl Memory {
    pub(in crate::store) fn new() -> Self {
        let values = ExpiringMap::new(Context::current().clock.clone(), SortedKeys::default());
        Self { values, listeners: Arc::default() }
    }

    fn apply(&self, op: &Op) -> Result<Reply, Error> {
        let outcome = |live: Live<'_, Bytes>| {
            let ttl = |left| (left != NEVER).then(|| Duration::from_nanos(left));
            op.action.apply(live.map(|(value, left)| (value, ttl(left))))
        };
        if op.only_reads() {
            return self.values.read(&op.key, outcome).map(|(reply, _)| reply);
        }
        let Ok((reply, _displaced)) =
            self.values.update(&Arc::from(&*op.key), |live| match outcome(live) {
                Ok((reply, Effect::None)) => (Ok(reply), Change::Keep),
                Ok((reply, Effect::Put(value, ttl))) => {
                    (Ok(reply), Change::Put(value, ttl.map_or(NEVER, nanos)))
                }
                Ok((reply, Effect::Remove)) => (Ok(reply), Change::Remove),
                Err(error) => (Err(error), Change::Keep),
            });
        reply
    }
}

impl Store for Memory {
    core_through_execute!();

    /// Each operation is atomic, and they run in order. Other threads' may come between them.
    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        ops.iter().map(|op| self.apply(op)).collect()
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let start = cursor.as_deref().map_or(Bound::Included(prefix), Bound::Excluded);
        self.values.sweep();
        Ok(page_of(self.values.membership().page(prefix, start).iter().map(|key| key.as_bytes())))
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        self.listeners.alive().for_each(|listener| listener.message(&message));
        Ok(())
    }

    async fn listen(&self, listener: Listener) -> Error {
        let listener = Arc::new(listener);
        self.listeners.add(Arc::downgrade(&listener));
        listener.connected_in_process();
        std::future::pending().await
    }
}
