//! Why a snapshot was not saved or loaded.

use std::path::Path;
use std::{fmt, io};

/// A snapshot was not saved or loaded. The message names the cause and any file, and no key or value.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SnapshotError {
    kind: SnapshotErrorKind,
    message: String,
}

/// What kind of [`SnapshotError`] it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SnapshotErrorKind {
    /// There is no file to load, as at the first start, or the reader failed with `NotFound`.
    Missing,
    /// The file or the stream cannot be read or written.
    Io,
    /// It is truncated or altered.
    Damaged,
    /// It is not a snapshot, or is from a later release of memo.
    Foreign,
    /// It is of another cache or version, or holds other types or tags.
    Mismatch,
    /// The cache has a store, its types are not serializable, or the period is wrong.
    InvalidConfig,
}

impl SnapshotError {
    /// `predicate` completes a sentence that begins with "the snapshot".
    pub(super) fn new(kind: SnapshotErrorKind, predicate: impl Into<String>) -> Self {
        Self { kind, message: predicate.into() }
    }

    pub(super) fn at(self, path: &Path) -> Self {
        Self { message: format!("the snapshot {path:?} {}", self.message), ..self }
    }

    /// [`at`](Self::at) for a snapshot that has no path.
    pub(super) fn in_stream(self) -> Self {
        Self { message: format!("the snapshot {}", self.message), ..self }
    }

    pub(super) fn of_io(error: &io::Error) -> Self {
        Self::new(SnapshotErrorKind::Io, format!("cannot be used: {error}"))
    }

    pub(super) fn unreadable(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::new(SnapshotErrorKind::Missing, "does not exist"),
            _ => Self::of_io(&error),
        }
    }

    /// What kind it is.
    pub fn kind(&self) -> SnapshotErrorKind {
        self.kind
    }
}

impl fmt::Display for SnapshotError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for SnapshotError {}
