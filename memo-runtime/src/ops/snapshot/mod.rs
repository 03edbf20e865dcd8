//! Saves a memory cache to a file, so that a process starts warm. Needs the `snapshot` feature.
//!
//! ```
//! use memo_runtime::cached;
//! use memo_runtime::snapshot::Snapshot;
//!
//! #[cached(ttl = "1h", name = "squares", handle = squares)]
//! fn square(n: u64) -> u64 {
//!     n * n
//! }
//!
//! # let folder = tempfile::tempdir()?; let path = folder.path().join("squares.snapshot");
//! let snapshot = Snapshot::new(&path).version(1);
//! square(12);
//! snapshot.save(&squares())?;
//!
//! squares().invalidate_all()?; // As after a restart.
//! assert_eq!(snapshot.load(&squares())?.entries, 1);
//! assert_eq!(squares().get(12), Some(144));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A snapshot knows of no invalidation after it was saved. So load it before the first call, and
//! give the cache a `ttl` that you can bear to miss one for.

pub(crate) mod checkpoints;
mod error;
mod file;
mod format;
pub(crate) mod source;

use std::fmt::Display;
use std::path::PathBuf;

pub use self::checkpoints::Checkpoints;
pub use self::error::{SnapshotError, SnapshotErrorKind};
pub use self::source::Snapshotable;
use crate::api::cache::setting::IntoDuration;
use crate::ops::snapshot::source::Source;

/// A file for one cache's entries. Its methods block their caller, and no call of the cache.
#[derive(Debug, Clone)]
#[must_use]
pub struct Snapshot {
    path: PathBuf,
    version: String,
}

/// How many entries a save or a load dealt with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Moved {
    /// Those that were saved or loaded.
    pub entries: u64,
    /// Those that were not. A save leaves out a key or a value that would come back different. A
    /// load leaves out what has expired, does not fit, or is in the cache already.
    pub skipped: u64,
}

impl Snapshot {
    /// The snapshot at this path, whose folder must exist.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), version: String::new() }
    }

    /// A file of another version is refused. Change it when the values' meaning changes.
    pub fn version(mut self, version: impl Display) -> Self {
        self.version = version.to_string();
        self
    }

    /// Replaces the file atomically, and returns once it is on disk. Cached errors are not saved.
    ///
    /// # Errors
    ///
    /// The file cannot be written, and then stays as it was; or the cache is not fit for a snapshot.
    pub fn save(&self, cache: &impl Snapshotable) -> Result<Moved, SnapshotError> {
        self.save_from(&*self.source(cache)?)
    }

    /// Adds the file's entries to the cache, hottest first, for as long as there is room.
    ///
    /// They keep their deadlines, and a `ttl` that has been shortened applies to them.
    ///
    /// # Errors
    ///
    /// The file is [missing](SnapshotErrorKind::Missing), truncated, altered, or not this cache's
    /// and version's. The cache is then as it was.
    pub fn load(&self, cache: &impl Snapshotable) -> Result<Moved, SnapshotError> {
        let source = self.source(cache)?;
        let load = || {
            let bytes = file::read(&self.path)?;
            let contents = format::open(&bytes)?;
            contents.check_owner(source.name(), &self.version, source.tagging())?;
            source.import(contents)
        };
        load().map_err(|error| error.at(&self.path))
    }

    /// Saves now, then after each `period` on a thread of its own, and in
    /// [`shutdown`](crate::shutdown). Load the file first. A later failure is logged.
    ///
    /// # Errors
    ///
    /// That of the first save, or a period that is zero or cannot be read.
    pub fn checkpoint(
        &self,
        cache: &impl Snapshotable,
        period: impl IntoDuration,
    ) -> Result<Checkpoints, SnapshotError> {
        let period = period.read(memo_options::parse_duration).and_then(|period| {
            if period.is_zero() {
                Err("it must be longer than zero".to_owned())
            } else {
                Ok(period)
            }
        });
        let period = period.map_err(|problem| {
            SnapshotError::new(
                SnapshotErrorKind::InvalidConfig,
                format!("has a bad period: {problem}"),
            )
            .at(&self.path)
        })?;
        let source = self.source(cache)?;
        file::remove_leftovers(&self.path);
        self.save_from(&*source)?;
        Checkpoints::start(self.clone(), source, period)
            .map_err(|error| SnapshotError::of_io(&error).at(&self.path))
    }

    fn source(&self, cache: &impl Snapshotable) -> Result<Box<dyn Source>, SnapshotError> {
        cache.source().0.map_err(|error| error.at(&self.path))
    }

    fn save_from(&self, source: &dyn Source) -> Result<Moved, SnapshotError> {
        let _alone = source.lock_saves();
        let (date, entries, skipped) = source.export();
        let head = format::Head {
            name: source.name(),
            version: &self.version,
            tagging: source.tagging(),
            date,
        };
        file::replace(&self.path, |file| format::write(file, &head, &entries))
            .map_err(|error| SnapshotError::of_io(&error).at(&self.path))?;
        Ok(Moved { entries: entries.len() as u64, skipped })
    }
}
