//! The exporter to `tracing`.

use std::sync::Arc;

use tracing::field::display;
use tracing::{debug, trace};

use crate::context::events::event::{Event, EventKind};
use crate::context::events::observers::Observer;
use crate::ops::observe::installed::{Installed, install};

/// Exports to the `tracing` crate, and so to OpenTelemetry. Needs the `tracing` feature.
///
/// Each run of a body gets a span at the `INFO` level: `memo.load` or `memo.refresh`. It is a child
/// of the caller's span, except that a refresh in the background starts a trace of its own and
/// follows from the span whose call caused it. Events are at `DEBUG`, and hits at `TRACE`.
///
/// Warnings about failed refreshes and stores are logged without this.
///
/// ```
/// memo_runtime::observe::Tracing::new().install();
/// ```
#[derive(Debug, Clone, Default)]
#[must_use = "it does nothing until `install`"]
pub struct Tracing {
    hits: bool,
}

impl Tracing {
    /// An exporter that leaves hits out.
    pub fn new() -> Self {
        Self::default()
    }

    /// Exports hits too, which makes each several times as slow.
    pub fn hits(mut self, hits: bool) -> Self {
        self.hits = hits;
        self
    }

    /// Starts to export for every cache, present and future.
    pub fn install(self) -> Installed {
        install(Arc::new(Exporter(self)), true)
    }
}

struct Exporter(Tracing);

impl Observer for Exporter {
    fn on_event(&self, event: &Event<'_>) {
        let (cache, key) = (event.cache, event.key.map(display));
        match event.kind {
            EventKind::Hit { store, stale, negative } => {
                trace!(target: "memo_runtime", cache, key, store, stale, negative, "hit");
            }
            EventKind::Miss { coalesced } => {
                debug!(target: "memo_runtime", cache, key, coalesced, "miss")
            }
            EventKind::Load { duration, refresh, failed } => {
                debug!(target: "memo_runtime", cache, key, ?duration, refresh, failed, "load");
            }
            EventKind::Removal(cause) => {
                debug!(target: "memo_runtime", cache, key, ?cause, "removal")
            }
            EventKind::StoreError(error) => {
                debug!(target: "memo_runtime", cache, %error, "store error")
            }
        }
    }

    fn wants_hits(&self) -> bool {
        self.0.hits
    }
}
