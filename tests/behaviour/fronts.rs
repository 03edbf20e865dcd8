//! One origin behind each way to call a cache, so that one test can check them all.

use std::collections::HashMap;
use std::time::Duration;

use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::test_util::ScopeGuard;
use memo_runtime::{Cache, CacheBuilder, Stats};

use crate::support::*;

pub type Builder = CacheBuilder<u64, u64, Failure>;
pub type Configure = fn(Builder) -> Builder;

#[derive(Clone)]
pub struct Front {
    pub cache: Cache<u64, u64, Failure>,
    pub origin: Origin,
    pub mock: Option<Mock>,
    is_batch: bool,
    configure: Configure,
}

/// Single and batch, without and with a store. Each has a scope of its own, and an origin that
/// holds every load.
pub fn fronts(configure: Configure) -> impl Iterator<Item = (ScopeGuard, Front)> {
    local_fronts(configure).chain(stored_fronts(configure))
}

pub fn local_fronts(configure: Configure) -> impl Iterator<Item = (ScopeGuard, Front)> {
    [false, true].into_iter().map(move |is_batch| Front::in_scope(None, is_batch, configure))
}

/// The store is made outside the scope, so a jump of the test's clock does not end its leases.
pub fn stored_fronts(configure: Configure) -> impl Iterator<Item = (ScopeGuard, Front)> {
    let front = move |is_batch| Front::in_scope(Some(Mock::new()), is_batch, configure);
    [false, true].into_iter().map(front)
}

impl Front {
    fn in_scope(mock: Option<Mock>, is_batch: bool, configure: Configure) -> (ScopeGuard, Self) {
        println!("batch: {is_batch}, store: {}", mock.is_some());
        let (scope, origin) = held_world();
        (scope, Self::new(origin, mock, is_batch, configure))
    }

    fn new(origin: Origin, mock: Option<Mock>, is_batch: bool, configure: Configure) -> Self {
        let mut builder = Cache::builder().name("rows");
        if let Some(mock) = &mock {
            builder = builder.store(SharedStore::new(mock.clone()));
        }
        Self { cache: configure(builder).build().unwrap(), origin, mock, is_batch, configure }
    }

    /// The same cache in another process.
    pub fn peer(&self) -> Self {
        Self::new(self.origin.clone(), self.mock.clone(), self.is_batch, self.configure)
    }

    pub fn row(&self, id: u64) -> impl Future<Output = Row> + Send + use<> {
        let origin = self.origin.clone();
        self.row_from(id, move || {
            let origin = origin.clone();
            async move { origin.load().await }
        })
    }

    pub fn row_from<L, F>(&self, id: u64, load: L) -> impl Future<Output = Row> + Send + use<L, F>
    where
        L: Fn() -> F + Send + Sync,
        F: Future<Output = Row> + Send + 'static,
    {
        let (cache, is_batch) = (self.cache.clone(), self.is_batch);
        async move {
            if !is_batch {
                return cache.get_or_spawn(&id, load).await;
            }
            let load = |_| {
                let row = load();
                async move { as_map(id, row.await) }
            };
            Ok(cache.get_or_spawn_many([id], load).await?.remove(&id))
        }
    }

    pub fn row_blocking(&self, id: u64, load: impl Fn() -> Row) -> Row {
        let cache = self.cache.blocking();
        if !self.is_batch {
            return cache.get_or_load(&id, load);
        }
        Ok(cache.get_or_load_many([id], |_| as_map(id, load()))?.remove(&id))
    }

    /// Loads a row at once, and has the origin hold the loads after that.
    pub async fn fill(&self, id: u64) -> Row {
        self.origin.replies(Reply::Value);
        let row = self.row(id).await;
        self.origin.replies(Reply::Hold);
        row
    }

    /// Starts a call for each id, in this order.
    pub async fn start(&self, ids: impl IntoIterator<Item = u64>) -> Vec<Started<Row>> {
        let calls = ids.into_iter().map(|id| Started(tokio::spawn(self.row(id)))).collect();
        idle().await;
        calls
    }

    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }
}

fn as_map(id: u64, row: Row) -> Result<HashMap<u64, u64>, Failure> {
    Ok(row?.map(|value| (id, value)).into_iter().collect())
}

pub async fn answers<T>(calls: impl IntoIterator<Item = Started<T>>) -> Vec<T> {
    let mut answers = Vec::new();
    for call in calls {
        answers.push(call.answer().await);
    }
    answers
}

/// Under a paused clock: lets time pass, with every timer on the way.
pub async fn pass(seconds: u64) {
    tokio::time::sleep(secs(seconds)).await;
}

/// Under a paused clock: lets every call that waits for a lease ask the store again.
pub async fn polled() {
    tokio::time::sleep(Duration::from_millis(120)).await;
}
