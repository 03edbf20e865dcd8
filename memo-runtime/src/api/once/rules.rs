//! The options that decide how long records last and what happens to an abandoned one.

use std::sync::Arc;

use crate::context::once_tally::Tally;
use crate::types::time::Nanos;

/// What a call does with a key whose body did not finish.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnAbandoned {
    /// It returns [`OnceError::Abandoned`](super::OnceError::Abandoned).
    #[default]
    Error,
    /// It runs the body again, which may repeat the effect.
    Retry,
}

pub(super) struct Rules {
    pub(super) ttl: Nanos,
    pub(super) on_abandoned: OnAbandoned,
    pub(super) capacity: u64,
    /// Where the ledger counts its runs, and the abandoned keys that it takes over.
    pub(super) tally: Arc<Tally>,
    #[cfg(feature = "store")]
    pub(super) lease: std::time::Duration,
}
