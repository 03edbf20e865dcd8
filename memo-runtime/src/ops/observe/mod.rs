//! Events from every cache of the process, for metrics, traces and logs.
//!
//! [`add`] installs an [`Observer`] of your own. The features `metrics` and `tracing` add
//! `Metrics` and `Tracing`, which export to those crates. Until one is installed, none of this
//! adds to the cost of a hit.

mod installed;
#[cfg(feature = "metrics")]
mod once_metrics;
#[cfg(feature = "metrics")]
mod store_metrics;
#[cfg(feature = "metrics")]
mod to_metrics;
#[cfg(feature = "tracing")]
mod to_tracing;

pub use self::installed::{Installed, add};
#[cfg(feature = "metrics")]
pub use self::to_metrics::Metrics;
#[cfg(feature = "tracing")]
pub use self::to_tracing::Tracing;
pub use crate::context::events::event::{Event, EventKind, KeyDigest};
pub use crate::context::events::observers::Observer;
