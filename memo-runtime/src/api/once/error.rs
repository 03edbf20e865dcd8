//! Why `#[once]` did not run its body.

use std::fmt;

use crate::types::error::Error;

/// Why a call of a [`#[once]`](macro@crate::once) function got no result.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnceError {
    /// The first call was still running when `wait` ran out. Try again later.
    InFlight,
    /// The key was first used with other arguments. With a store it may also be that another key,
    /// which serializes alike, has the record.
    Mismatch,
    /// The body panicked, or its process died or stalled, so its effect is unknown.
    Abandoned,
    /// The key has a record that cannot be read: it is damaged or of another type, or the body
    /// succeeded with a value that could not be stored.
    Unreadable,
    /// There are `capacity` records in memory, and none may be dropped early.
    Full,
    /// The store failed, or is not one that keeps records.
    Store(Error),
}

impl fmt::Display for OnceError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InFlight => "a call with this key is still running",
            Self::Mismatch => "this key was first used with other arguments",
            Self::Abandoned => "a call with this key did not finish, and its effect is unknown",
            Self::Unreadable => "the record of this key cannot be read",
            Self::Full => "there is no room for another record",
            Self::Store(_) => "the store of the records failed",
        })
    }
}

impl std::error::Error for OnceError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        if let Self::Store(error) = self { Some(error) } else { None }
    }
}

impl From<Error> for OnceError {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl From<OnceError> for std::io::Error {
    fn from(error: OnceError) -> Self {
        Self::other(error)
    }
}
