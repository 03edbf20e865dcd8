//! `gather`: which calls may share a run.

use std::any::TypeId;
use std::sync::Arc;

use crate::types::erased_key::{AnyLookup, Key};

/// What the callers that share a run have in common: their function, and their key arguments other
/// than the list.
pub(crate) struct Group<K = Key> {
    /// Stands for the function.
    pub(crate) site: TypeId,
    pub(crate) key: K,
    /// That of `key`.
    pub(crate) hash: u64,
}

/// A group that borrows a call's arguments.
pub(crate) type GroupRef<'a> = Group<&'a dyn AnyLookup>;

impl Group {
    pub(super) fn is(&self, other: &Self) -> bool {
        self.site == other.site && self.key.matches(other.key.value.as_ref())
    }
}

impl GroupRef<'_> {
    pub(super) fn is(&self, other: &Group) -> bool {
        self.site == other.site && self.key.matches_erased(other.key.value.as_ref())
    }

    pub(crate) fn to_shared(&self) -> Arc<Group> {
        Arc::new(Group { site: self.site, key: self.key.to_erased(), hash: self.hash })
    }
}
