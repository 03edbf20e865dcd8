//! `gather`: which calls may share a run.

use std::any::TypeId;

use crate::types::erased_key::Key;

/// What the callers that share a run have in common.
#[derive(Clone)]
pub(crate) struct Group {
    /// Stands for the function.
    pub(crate) site: TypeId,
    /// Their key arguments other than the list, and the hash of those.
    pub(crate) key: Key,
    pub(crate) hash: u64,
}
