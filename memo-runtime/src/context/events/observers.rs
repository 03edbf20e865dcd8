//! The observers that are installed in a context.

use std::sync::{Arc, PoisonError, RwLock};

use crate::context::events::event::Event;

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

#[derive(Clone)]
pub(crate) struct Added {
    pub(crate) id: u64,
    pub(crate) observer: Arc<dyn Observer>,
    pub(crate) hits: bool,
    /// Whether this observer needs a `tracing` span around each load.
    pub(crate) spans: bool,
}

/// The observers of a context.
#[derive(Default)]
pub(crate) struct Observers(pub(crate) RwLock<Arc<[Added]>>);

impl Observers {
    pub(crate) fn read(&self) -> std::sync::RwLockReadGuard<'_, Arc<[Added]>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}
