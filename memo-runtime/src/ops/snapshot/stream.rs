//! Saving a cache to any writer and loading it from any reader.

use std::fmt::Display;
use std::io::{Read, Write};

use crate::ops::snapshot::error::SnapshotError;
use crate::ops::snapshot::moved::Moved;
use crate::ops::snapshot::source::Snapshotable;

/// A [`Snapshot`](super::Snapshot) that you keep yourself, such as in object storage.
///
/// It writes the same bytes as the file has. Its methods block the thread that calls them, while other
/// threads can go on using the cache.
///
/// ```
/// use memo_runtime::Cache;
/// use memo_runtime::snapshot::StreamSnapshot;
///
/// let [old, new] = [(); 2].map(|()| Cache::<u8, u8>::builder().name("rows").build().unwrap());
/// old.blocking().set(&1, 2)?;
///
/// let (snapshot, mut bytes) = (StreamSnapshot::new().version(1), Vec::new());
/// snapshot.save(&old, &mut bytes)?;
/// assert_eq!(snapshot.load(&new, bytes.as_slice())?.entries, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct StreamSnapshot {
    pub(super) version: String,
}

impl StreamSnapshot {
    /// A snapshot with an empty version.
    pub fn new() -> Self {
        Self::default()
    }

    /// A snapshot of another version is refused. Change it when the values' meaning changes.
    pub fn version(mut self, version: impl Display) -> Self {
        self.version = version.to_string();
        self
    }

    /// Writes the cache's entries and flushes the writer, which needs no buffer. Cached errors are
    /// not saved.
    ///
    /// # Errors
    ///
    /// The cache is not fit for a snapshot, or the writer fails. Whatever was written by then is
    /// refused by [`load`](Self::load).
    pub fn save(
        &self,
        cache: &impl Snapshotable,
        mut writer: impl Write,
    ) -> Result<Moved, SnapshotError> {
        let source = cache.source().0.map_err(SnapshotError::in_stream)?;
        let saved = source.write(&self.version, &mut writer);
        saved.map_err(|error| SnapshotError::of_io(&error).in_stream())
    }

    /// Reads to the reader's end, and adds the entries as [`Snapshot::load`](super::Snapshot::load)
    /// does.
    ///
    /// # Errors
    ///
    /// The reader fails, or its bytes are truncated, altered, or not this cache's and version's.
    /// The cache is then as it was.
    pub fn load(
        &self,
        cache: &impl Snapshotable,
        mut reader: impl Read,
    ) -> Result<Moved, SnapshotError> {
        let source = cache.source().0.map_err(SnapshotError::in_stream)?;
        source.read(&self.version, &mut reader).map_err(SnapshotError::in_stream)
    }
}
