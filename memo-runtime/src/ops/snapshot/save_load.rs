//! Saving a cache to its file and loading it again.

use std::fmt::Display;
use std::fs::File;
use std::path::PathBuf;

use crate::ops::snapshot::error::SnapshotError;
use crate::ops::snapshot::file;
use crate::ops::snapshot::moved::Moved;
use crate::ops::snapshot::source::{Snapshotable, Source};
use crate::ops::snapshot::stream::StreamSnapshot;

/// A file for one cache's entries. Its methods block the thread that calls them, while other
/// threads can go on using the cache.
#[derive(Debug, Clone)]
#[must_use]
pub struct Snapshot {
    pub(super) path: PathBuf,
    stream: StreamSnapshot,
}

impl Snapshot {
    /// The snapshot at this path, whose folder must exist.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), stream: StreamSnapshot::new() }
    }

    /// A file of another version is refused. Change it when the values' meaning changes.
    pub fn version(mut self, version: impl Display) -> Self {
        self.stream = self.stream.version(version);
        self
    }

    /// Replaces the file atomically, and returns once it is on disk. Cached errors are not saved.
    ///
    /// # Errors
    ///
    /// The file cannot be written, and then stays as it was; or the cache is not fit for a snapshot.
    pub fn save(&self, cache: &impl Snapshotable) -> Result<Moved, SnapshotError> {
        self.save_from(&self.source(cache)?)
    }

    /// Adds the file's entries to the cache, hottest first, for as long as there is room.
    ///
    /// They keep their deadlines, and a `ttl` that has been shortened applies to them.
    ///
    /// # Errors
    ///
    /// The file is [missing](super::SnapshotErrorKind::Missing), truncated, altered, or not this cache's
    /// and version's. The cache is then as it was.
    pub fn load(&self, cache: &impl Snapshotable) -> Result<Moved, SnapshotError> {
        let source = self.source(cache)?;
        let file = File::open(&self.path).map_err(SnapshotError::unreadable);
        let loaded = file.and_then(|mut file| source.read(&self.stream.version, &mut file));
        loaded.map_err(|error| error.at(&self.path))
    }

    pub(super) fn source(&self, cache: &impl Snapshotable) -> Result<Source, SnapshotError> {
        cache.source().0.map_err(|error| error.at(&self.path))
    }

    pub(super) fn save_from(&self, source: &Source) -> Result<Moved, SnapshotError> {
        let _alone = source.lock_saves();
        file::replace(&self.path, |file| source.write(&self.stream.version, file))
            .map_err(|error| SnapshotError::of_io(&error).at(&self.path))
    }
}
