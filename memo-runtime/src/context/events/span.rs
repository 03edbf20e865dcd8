//! The `tracing` span around a run of a body.

#[cfg(feature = "tracing")]
use std::sync::Arc;

#[cfg(feature = "tracing")]
use tracing::field::Empty;
#[cfg(feature = "tracing")]
use tracing::{Span, info_span};

use crate::context::events::event::KeyDigest;

/// The span of one run of a body. It is behind a pointer because every load reserves room for one,
/// traced or not.
#[cfg(feature = "tracing")]
#[derive(Clone)]
pub(crate) struct LoadSpan(Arc<Span>);

#[cfg(feature = "tracing")]
impl LoadSpan {
    pub(super) fn new(cache: &str, key: KeyDigest, refresh: bool, in_background: bool) -> Self {
        macro_rules! span {
            ($($head:tt)*) => {
                info_span!(target: "memo_runtime", $($head)*, cache, %key, otel.status_code = Empty)
            };
        }
        Self(Arc::new(match (refresh, in_background) {
            (false, _) => span!("memo.load"),
            (true, false) => span!("memo.refresh"),
            (true, true) => {
                let span = span!(parent: None, "memo.refresh");
                span.follows_from(Span::current());
                span
            }
        }))
    }

    pub(crate) fn enter(&self) -> impl Sized + '_ {
        self.0.enter()
    }

    /// [`LoadSpan::enter`], with a guard that borrows nothing.
    pub(crate) fn entered(&self) -> Box<EnteredSpan> {
        Box::new(Span::clone(&self.0).entered())
    }

    pub(crate) fn fail(&self) {
        self.0.record("otel.status_code", "ERROR");
    }
}

/// A stand-in for builds without the `tracing` feature, where no observer asks for spans.
#[cfg(not(feature = "tracing"))]
#[derive(Clone)]
pub(crate) struct LoadSpan;

#[cfg(not(feature = "tracing"))]
impl LoadSpan {
    pub(super) fn new(_: &str, _: KeyDigest, _: bool, _: bool) -> Self {
        Self
    }

    pub(crate) fn enter(&self) -> impl Sized + '_ {
        self
    }

    pub(crate) fn entered(&self) -> Box<EnteredSpan> {
        Box::new(())
    }

    pub(crate) fn fail(&self) {}
}

#[cfg(feature = "tracing")]
pub(crate) type EnteredSpan = tracing::span::EnteredSpan;
#[cfg(not(feature = "tracing"))]
pub(crate) type EnteredSpan = ();
