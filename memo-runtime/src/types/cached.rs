//! An outcome as a cache or another call's load hands it over.

use crate::types::erased::{Erased, ErasedRef};
use crate::types::outcome::ErrorCopy;

#[derive(Clone)]
pub(crate) enum Cached {
    Value(Erased),
    Absent,
    Error(ErrorCopy),
}

impl Cached {
    /// Runs the value's `Clone`.
    pub(crate) fn copy_of(value: Option<ErasedRef<'_>>) -> Self {
        value.map_or(Self::Absent, |value| Self::Value(value.to_owned()))
    }

    #[inline]
    pub(crate) fn is_value(&self) -> bool {
        matches!(self, Self::Value(_))
    }

    pub(crate) fn into_value(self) -> Option<Erased> {
        if let Self::Value(value) = self { Some(value) } else { None }
    }

    pub(crate) fn into_error(self) -> Option<ErrorCopy> {
        if let Self::Error(error) = self { Some(error) } else { None }
    }
}
