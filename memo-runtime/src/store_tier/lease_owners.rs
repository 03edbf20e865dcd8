//! Which load of this process holds the store's lease on a key.
//!
//! Such a load may have no flight, as a refresh has none. A call from inside it would then see
//! only a lease, and wait for itself.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use crate::context::tags::Tag;
use crate::flight::cycles::LoadId;
use crate::rt::sync::lock_std;

#[derive(Clone, Default)]
pub(crate) struct LeaseOwners(Arc<Mutex<HashMap<Tag, LoadId, foldhash::fast::RandomState>>>);

/// A load's place among the [`LeaseOwners`], until this is dropped.
pub(crate) struct Ownership {
    owners: LeaseOwners,
    key: Tag,
    load: LoadId,
}

impl LeaseOwners {
    pub(crate) fn add(&self, key: &Tag, load: LoadId) -> Ownership {
        lock_std(&self.0).insert(Tag::clone(key), load);
        Ownership { owners: self.clone(), key: Tag::clone(key), load }
    }

    pub(crate) fn of(&self, key: &str) -> Option<LoadId> {
        lock_std(&self.0).get(key).copied()
    }
}

impl Drop for Ownership {
    fn drop(&mut self) {
        let mut all = lock_std(&self.owners.0);
        // After an invalidation a later load may have the key.
        if all.get(&self.key) == Some(&self.load) {
            all.remove(&self.key);
        }
        if all.is_empty() {
            all.shrink_to(64);
        }
    }
}
