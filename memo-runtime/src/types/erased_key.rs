//! Keys as the engine handles them, without their types.

use crate::types::erased::{Comparison, Erased, ErasedRef};
use crate::types::key::Lookup;

/// An owned key, with the way to compare it. That is not always `Eq`, which floats lack.
#[derive(Clone)]
pub(crate) struct Key {
    pub(crate) value: Erased,
    pub(crate) comparison: Comparison,
}

impl Key {
    #[inline]
    pub(crate) fn of<L: Lookup>(key: &L) -> Self {
        Self { value: Erased::new(key.to_key()), comparison: Comparison::new(L::same) }
    }

    #[inline]
    pub(crate) fn matches(&self, stored: ErasedRef<'_>) -> bool {
        self.comparison.same(stored, self.value.as_ref())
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
