//! Times a store's requests, and names the store for operators.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::context::Context;
use crate::context::shutdown_hooks::ShutdownHook;
use crate::context::store_health::{BOUNDS, Latency, StoreHealth};
use crate::rt::sync::unique_id;
use crate::rt::weak_list::WeakList;
use crate::types::error::{Error, ErrorKind};
use crate::types::stats::BreakerState;
use crate::types::time::nanos;

pub(super) struct Monitor {
    id: u64,
    pub(super) name: Arc<str>,
    /// The queues of its pending invalidations: one for each namespace and bus.
    pub(super) retry_queues: WeakList<dyn ShutdownHook>,
    total_nanos: AtomicU64,
    buckets: [AtomicU64; BOUNDS.len() + 1],
    failures: AtomicU64,
}

impl Monitor {
    /// A second store of one name is `name-2`, and so on.
    pub(super) fn new(context: &Context, name: String) -> Self {
        let first_free = |taken: &[Arc<str>]| {
            let taken: HashSet<&str> = taken.iter().map(|name| &**name).collect();
            let mut names = [name.clone()]
                .into_iter()
                .chain((2..).map(|number: u64| format!("{name}-{number}")));
            names.find(|name| !taken.contains(&**name)).unwrap_or_default().into()
        };
        Self {
            id: unique_id(),
            name: context.store_names.find_or_add(first_free),
            retry_queues: WeakList::new(),
            total_nanos: 0.into(),
            buckets: Default::default(),
            failures: 0.into(),
        }
    }

    /// Counts a request that has ended.
    pub(super) fn record(&self, took: Duration, error: Option<&Error>) {
        match error.map(Error::kind) {
            // A store without a bus answers so to every announcement, and asks no server.
            Some(ErrorKind::Unsupported) => return,
            Some(_) => drop(self.failures.fetch_add(1, Relaxed)),
            None => {}
        }
        let took = nanos(took);
        self.buckets[BOUNDS.partition_point(|bound| bound * 1_000 < took)].fetch_add(1, Relaxed);
        self.total_nanos.fetch_add(took, Relaxed);
    }

    pub(super) fn health(&self, breaker: BreakerState) -> StoreHealth {
        StoreHealth {
            id: self.id,
            name: self.name.to_string(),
            breaker,
            unreplayed_invalidations: self
                .retry_queues
                .alive()
                .map(|queue| queue.unreplayed() as u64)
                .sum(),
            failures: self.failures.load(Relaxed),
            latency: Latency {
                buckets: self.buckets.each_ref().map(|bucket| bucket.load(Relaxed)),
                total: Duration::from_nanos(self.total_nanos.load(Relaxed)),
            },
        }
    }
}

/// The default name of a store: that of its type in lower case, without its path and parameters.
pub(super) fn kind_of(type_name: &str) -> String {
    let path = type_name.split('<').next().unwrap_or_default();
    path.rsplit("::").next().unwrap_or_default().to_lowercase()
}
