//! Keys as the engine handles them, without their types.

use std::hash::Hasher;

use crate::types::erased::{Comparison, Erased, ErasedRef};
use crate::types::key::Lookup;

/// An owned key, with the way to compare it. That is not always `Eq`, which floats lack.
#[derive(Clone)]
pub(crate) struct Key {
    pub(crate) value: Erased,
    pub(crate) comparison: Comparison,
    /// Roughly its bytes, for the weight of a negative entry. Zero in a cache without a weigher.
    pub(crate) size: u64,
}

impl Key {
    #[inline]
    pub(crate) fn of<L: Lookup>(key: &L) -> Self {
        Self { value: Erased::new(key.to_key()), comparison: Comparison::new(L::same), size: 0 }
    }

    /// [`Key::of`], with the size if that is wanted.
    #[inline]
    pub(crate) fn measured<L: Lookup>(key: &L, wants_size: bool) -> Self {
        let size = if wants_size { size_of_key(key) } else { 0 };
        Self { value: Erased::new(key.to_key()), comparison: Comparison::new(L::same), size }
    }

    #[inline]
    pub(crate) fn matches(&self, stored: ErasedRef<'_>) -> bool {
        self.comparison.same(stored, self.value.as_ref())
    }
}

/// How many bytes a key feeds to a hasher, which includes all that it keeps on the heap.
#[cold]
fn size_of_key(key: &impl Lookup) -> u64 {
    let mut counter = ByteCounter(0);
    key.feed(&mut counter);
    counter.finish()
}

struct ByteCounter(u64);

impl Hasher for ByteCounter {
    fn write(&mut self, bytes: &[u8]) {
        self.0 += bytes.len() as u64;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// A [`Lookup`] of any type.
pub(crate) trait AnyLookup {
    fn matches_erased(&self, stored: ErasedRef<'_>) -> bool;
    fn to_erased(&self) -> Key;
}

impl<L: Lookup> AnyLookup for L {
    fn matches_erased(&self, stored: ErasedRef<'_>) -> bool {
        self.matches(stored.downcast())
    }

    fn to_erased(&self) -> Key {
        Key::of(self)
    }
}
