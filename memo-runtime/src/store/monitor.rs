//! Times a store's requests, and lists the store in its context for operators.

use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::context::Context;
use crate::context::roster::Place;
use crate::context::shutdown_hooks::ShutdownHooks;
use crate::context::store_health::{BOUNDS, Latency, Monitored, StoreHealth};
use crate::types::error::{Error, ErrorKind};
use crate::types::stats::BreakerState;
use crate::types::time::nanos;

pub(super) struct Monitor {
    place: Place<dyn Monitored>,
    /// What holds the invalidations that are owed to the store: one for each namespace and bus.
    pub(super) backlogs: ShutdownHooks,
    total_nanos: AtomicU64,
    buckets: [AtomicU64; BOUNDS.len() + 1],
    failures: AtomicU64,
}

impl Monitor {
    pub(super) fn new(context: &Context, name: String, store: Weak<dyn Monitored>) -> Self {
        Self {
            place: context.stores.add(name, store),
            backlogs: ShutdownHooks::default(),
            total_nanos: 0.into(),
            buckets: Default::default(),
            failures: 0.into(),
        }
    }

    /// A second store of one name is `name-2`, and so on.
    pub(super) fn name(&self) -> String {
        match self.place.index {
            0 => self.place.name.clone(),
            index => format!("{}-{}", self.place.name, index + 1),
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
            id: self.place.id,
            name: self.name(),
            breaker,
            unreplayed_invalidations: self.backlogs.unreplayed() as u64,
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
