//! Sends one cache's events to the observers, and its warnings to the log.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::context::Context;
use crate::context::events::event::{Event, EventKind, KeyDigest};
#[cfg(feature = "tracing")]
use crate::context::events::log::Trouble;
use crate::context::events::span::LoadSpan;
use crate::types::removal::RemovalCause;

std::thread_local! {
    /// Whether this thread is running an observer. Events are not sent meanwhile, because an
    /// observer that calls a cached function would otherwise recurse without end.
    static OBSERVING: Cell<bool> = const { Cell::new(false) };
}

pub(crate) fn is_observing() -> bool {
    OBSERVING.get()
}

pub(crate) struct Reporter {
    pub(crate) name: String,
    pub(crate) namespace: String,
    pub(crate) context: Arc<Context>,
    is_observed: AtomicBool,
    has_spans: AtomicBool,
    #[cfg(feature = "tracing")]
    failed_refreshes: Trouble,
}

impl Reporter {
    pub(crate) fn new(context: Arc<Context>, name: String, namespace: String) -> Arc<Self> {
        Arc::new(Self {
            name,
            namespace,
            context,
            is_observed: AtomicBool::new(false),
            has_spans: AtomicBool::new(false),
            #[cfg(feature = "tracing")]
            failed_refreshes: Default::default(),
        })
    }

    /// Reads the context's observers again after a change, and tells `hits` whether any of them
    /// wants hits. The list stays locked during that call, so an older answer never overwrites a
    /// newer one.
    pub(crate) fn rewire(&self, hits: &dyn Fn(bool)) {
        let all = self.context.observers.read();
        self.is_observed.store(!all.is_empty(), Relaxed);
        self.has_spans.store(all.iter().any(|added| added.spans), Relaxed);
        hits(all.iter().any(|added| added.hits));
    }

    /// Sends an event to the observers. `hash` is the hash of its key. Observers are user code, so
    /// this must not be called under a lock.
    #[inline]
    pub(crate) fn report(&self, hash: Option<u64>, kind: EventKind<'_>) {
        if self.is_observed.load(Relaxed) {
            self.tell(hash.map(digest), kind);
        }
    }

    #[inline(never)]
    fn tell(&self, key: Option<KeyDigest>, kind: EventKind<'_>) {
        if OBSERVING.replace(true) {
            return;
        }
        let event = Event { cache: &self.name, namespace: &self.namespace, key, kind };
        let all = Arc::clone(&self.context.observers.read());
        for added in all.iter().filter(|added| added.hits || !matches!(kind, EventKind::Hit { .. }))
        {
            let _ = catch_unwind(AssertUnwindSafe(|| added.observer.on_event(&event)));
        }
        OBSERVING.set(false);
    }

    /// Reports the end of a load. `failure` is what went wrong, in words of our own: the
    /// function's error may quote its key.
    #[inline]
    pub(crate) fn loaded(
        &self,
        hash: u64,
        duration: Duration,
        refresh: bool,
        failure: Option<&str>,
    ) {
        #[cfg(feature = "tracing")]
        if let (true, Some(reason)) = (refresh, failure) {
            self.warn(&self.failed_refreshes, Some(digest(hash)), "a refresh failed", &reason);
        }
        self.report(Some(hash), EventKind::Load { duration, refresh, failed: failure.is_some() });
    }

    /// Whether any observer is installed.
    #[inline]
    pub(crate) fn is_observed(&self) -> bool {
        self.is_observed.load(Relaxed)
    }

    /// Reports that an entry has left memory. `hash` is the low half of its key's hash.
    pub(crate) fn removed(&self, hash: u32, cause: RemovalCause) {
        self.report(Some(hash.into()), EventKind::Removal(cause));
    }

    /// Counts one occurrence of `trouble`, and logs a warning unless one was logged recently.
    #[cfg(feature = "tracing")]
    pub(crate) fn warn(
        &self,
        trouble: &Trouble,
        key: Option<KeyDigest>,
        what: &str,
        reason: &dyn std::fmt::Display,
    ) {
        if let Some(count) = trouble.record(self.context.clock.now()) {
            let key = key.map(tracing::field::display);
            tracing::warn!(target: "memo_runtime", cache = self.name, key, %reason, count, "{what}");
        }
    }

    /// Whether every load gets a span.
    #[inline]
    pub(crate) fn has_spans(&self) -> bool {
        self.has_spans.load(Relaxed)
    }

    /// The span of a load that the running code causes. One that runs as a task always gets one,
    /// since nothing else would tie what it logs to its caller.
    #[inline]
    pub(crate) fn span(
        &self,
        hash: u64,
        refresh: bool,
        is_spawned: bool,
        in_background: bool,
    ) -> Option<LoadSpan> {
        let wanted = self.has_spans() || is_spawned && cfg!(feature = "tracing");
        wanted.then(|| LoadSpan::new(&self.name, digest(hash), refresh, in_background))
    }
}

fn digest(hash: u64) -> KeyDigest {
    KeyDigest::of(hash as u32)
}
