//! Which entries of a shard carry which tags. A tag is forgotten with its last entry.

use std::hash::BuildHasher;

use foldhash::{HashMap, HashSet};

use crate::context::tags::Tag;
use crate::memory::index::SlotId;

#[derive(Default)]
pub(super) struct TagIndex {
    slots: HashMap<Tag, HashSet<SlotId>>,
    tags: HashMap<SlotId, Box<[Tag]>>,
}

impl TagIndex {
    pub(super) fn insert(&mut self, slot: SlotId, tags: &[Tag]) {
        let share = |tag: &Tag| {
            let entry = self.slots.entry(Tag::clone(tag));
            let shared = Tag::clone(entry.key());
            entry.or_default().insert(slot);
            shared
        };
        let tags = tags.iter().map(share).collect();
        self.tags.insert(slot, tags);
    }

    /// Returns the [`bit_of`] each tag that the entry had.
    pub(super) fn remove(&mut self, slot: SlotId) -> u32 {
        let mut bits = 0;
        for tag in self.tags.remove(&slot).unwrap_or_default() {
            bits |= bit_of(&tag);
            let Some(slots) = self.slots.get_mut(&tag) else { continue };
            slots.remove(&slot);
            if slots.is_empty() {
                self.slots.remove(&tag);
            } else if is_sparse(slots.len(), slots.capacity()) {
                slots.shrink_to_fit();
            }
        }
        if is_sparse(self.tags.len(), self.tags.capacity()) {
            self.tags.shrink_to_fit();
            self.slots.shrink_to_fit();
        }
        bits
    }

    pub(super) fn tags_of(&self, slot: SlotId) -> Box<[Tag]> {
        self.tags.get(&slot).cloned().unwrap_or_default()
    }

    pub(super) fn slots_with(&self, tag: &str) -> Vec<SlotId> {
        self.slots.get(tag).into_iter().flatten().copied().collect()
    }
}

/// Stands for a tag, and for some others, once its entry has left the index.
pub(super) fn bit_of(tag: &str) -> u32 {
    1 << (foldhash::fast::FixedState::default().hash_one(tag) % 32)
}

fn is_sparse(len: usize, capacity: usize) -> bool {
    capacity > 64 && len < capacity / 8
}
