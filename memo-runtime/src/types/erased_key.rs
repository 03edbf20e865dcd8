//! Keys as the engine handles them, without their types.

use std::hash::Hasher;

use crate::types::erased::{Comparison, Erased, ErasedRef};
use crate::types::key::Lookup;

/// An owned key, with the ways to compare and hash it. Those are not always `Eq` and `Hash`, which
/// floats lack.
#[derive(Clone)]
pub(crate) struct Key {
    pub(crate) value: Erased,
    pub(crate) comparison: Comparison,
    pub(crate) feed: Feed,
}

/// Feeds an owned key to a hasher, as its borrowed form does.
pub(crate) type Feed = fn(ErasedRef<'_>, &mut dyn Hasher);

impl Key {
    #[inline]
    pub(crate) fn of<L: Lookup>(key: &L) -> Self {
        Self {
            value: Erased::new(key.to_key()),
            comparison: Comparison::new(L::same),
            feed: |key, hasher| L::feed_key(key.downcast(), hasher),
        }
    }

    #[inline]
    pub(crate) fn matches(&self, stored: ErasedRef<'_>) -> bool {
        self.comparison.same(stored, self.value.as_ref())
    }

    /// How many bytes it feeds to a hasher, which includes all that it keeps on the heap.
    pub(crate) fn size(&self) -> u64 {
        let mut counter = ByteCounter(0);
        (self.feed)(self.value.as_ref(), &mut counter);
        counter.finish()
    }
}

/// A digest of all that a key feeds to a hasher.
pub(crate) type Fingerprint = [u8; 16];

/// What an entry in a store must show, beyond its store key, to be that of one key.
#[derive(Clone, Copy, Default)]
#[cfg_attr(not(feature = "store"), expect(dead_code, reason = "only a store's entries have one"))]
pub(crate) struct Proof {
    /// `None` for a key that its store key identifies.
    pub(crate) fingerprint: Option<Fingerprint>,
    /// Whether the key feeds a hasher something that it does not serialize. An entry without a
    /// fingerprint, as earlier releases write them all, may then be another key's.
    pub(crate) hides_something: bool,
}

#[cfg(feature = "store")]
impl Proof {
    /// Whether an entry with this fingerprint is the key's.
    pub(crate) fn is_met_by(self, entry: Option<Fingerprint>) -> bool {
        entry == self.fingerprint || entry.is_none() && !self.hides_something
    }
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
