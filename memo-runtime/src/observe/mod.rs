//! Events from every cache of the process, for metrics, traces and logs.
//!
//! [`add`] installs an [`Observer`] of your own. The features `metrics` and `tracing` add
//! `Metrics` and `Tracing`, which export to those crates. Until one is installed, a hit does no
//! more work for any of this.

mod event;
#[cfg(feature = "tracing")]
mod log;
mod reporter;
#[cfg(feature = "metrics")]
mod to_metrics;
#[cfg(feature = "tracing")]
mod to_tracing;

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

pub use self::event::{Event, EventKind, KeyDigest};
#[cfg(feature = "store")]
pub(crate) use self::log::Trouble;
pub(crate) use self::reporter::{LoadSpan, Reporter, is_observing};
#[cfg(feature = "metrics")]
pub use self::to_metrics::Metrics;
#[cfg(feature = "tracing")]
pub use self::to_tracing::Tracing;
use crate::realm::Realm;

/// Is told what the caches do.
///
/// It runs outside any lock, on the thread where the event happens, so keep it short. For expiry
/// that is a thread without a tokio runtime. A panic in it is caught, and what a cache does for
/// it is not reported.
///
/// ```
/// use std::sync::Mutex;
/// use memo_runtime::cached;
/// use memo_runtime::observe::{self, Event, EventKind};
///
/// #[cached(name = "squares")]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// static LOADED: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// observe::add(|event: &Event<'_>| {
///     if let EventKind::Load { .. } = event.kind {
///         LOADED.lock().unwrap().push(event.cache.to_owned());
///     }
/// });
/// assert_eq!([square(3), square(3)], [9, 9]);
/// assert_eq!(*LOADED.lock().unwrap(), ["squares"]);
/// ```
pub trait Observer: Send + Sync + 'static {
    /// Something happened.
    fn on_event(&self, event: &Event<'_>);

    /// Whether it is told of hits. That makes each several times as slow, and
    /// [`Stats`](crate::Stats) counts them anyway. It is asked once.
    fn wants_hits(&self) -> bool {
        true
    }
}

impl<F: Fn(&Event<'_>) + Send + Sync + 'static> Observer for F {
    fn on_event(&self, event: &Event<'_>) {
        self(event);
    }
}

/// Installs an observer for every cache, present and future.
pub fn add(observer: impl Observer) -> Installed {
    install(Arc::new(observer), false)
}

fn install(observer: Arc<dyn Observer>, spans: bool) -> Installed {
    static IDS: AtomicU64 = AtomicU64::new(0);
    let installed = Installed { realm: Realm::current(), id: IDS.fetch_add(1, Ordering::Relaxed) };
    let added = Added { id: installed.id, hits: observer.wants_hits(), spans, observer };
    installed.change(|all| all.push(added));
    installed
}

/// An observer that was installed. Dropping this leaves it there.
#[derive(Clone)]
pub struct Installed {
    realm: Arc<Realm>,
    id: u64,
}

impl Installed {
    /// Removes the observer. Events that are under way may still reach it.
    pub fn remove(self) {
        self.change(|all| all.retain(|added| added.id != self.id));
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Added>)) {
        let mut current = self.realm.observers.0.write().unwrap_or_else(PoisonError::into_inner);
        let mut all = current.to_vec();
        change(&mut all);
        let _dropped_after_the_lock = std::mem::replace(&mut *current, all.into());
        drop(current);
        self.realm.caches.all().iter().for_each(|cache| cache.rewire());
    }
}

impl fmt::Debug for Installed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Installed").finish_non_exhaustive()
    }
}

#[derive(Clone)]
struct Added {
    id: u64,
    observer: Arc<dyn Observer>,
    hits: bool,
    /// Whether loads get a span for its sake.
    spans: bool,
}

/// The observers of a realm.
#[derive(Default)]
pub(crate) struct Observers(RwLock<Arc<[Added]>>);

impl Observers {
    fn read(&self) -> std::sync::RwLockReadGuard<'_, Arc<[Added]>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}
