//! The events of caches, and how they reach observers, logs and traces.

pub(crate) mod event;
#[cfg(feature = "tracing")]
pub(crate) mod log;
pub(crate) mod observers;
pub(crate) mod reporter;
pub(crate) mod span;
