//! Why a value could not be encoded or decoded.

use std::borrow::Cow;
use std::fmt;

/// How many levels of containers a key or a value may have.
pub(crate) const MAX_DEPTH: usize = 100;

/// A value could not be encoded or decoded. The message never quotes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecError {
    pub(super) reason: Cow<'static, str>,
    pub(super) too_large: bool,
}

impl CodecError {
    /// An error with this reason, which goes into logs.
    pub fn new(reason: impl Into<Cow<'static, str>>) -> Self {
        Self { reason: reason.into(), too_large: false }
    }

    pub(crate) fn is_too_large(&self) -> bool {
        self.too_large
    }

    pub(crate) fn unserializable() -> Self {
        Self::new("the value cannot be serialized in this format")
    }

    pub(crate) fn malformed() -> Self {
        Self::new("the bytes are not a value of this type")
    }

    pub(crate) fn too_deep() -> Self {
        Self::new(format!("the value is nested more than {MAX_DEPTH} levels deep"))
    }

    pub(crate) fn changed() -> Self {
        Self::new("the value would come back different; change its type or the codec")
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for CodecError {}
