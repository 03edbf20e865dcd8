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
//! [`StreamSnapshot`] does the same with any writer and reader.
//!
//! Loading a snapshot brings back values that were invalidated after it was saved. So load it before
//! the first call, and give the cache a `ttl` short enough that you can accept such a value for that long.

mod checkpoints;
mod error;
mod file;
mod format;
mod moved;
mod save_load;
pub(crate) mod source;
mod stream;

pub use self::checkpoints::Checkpoints;
pub use self::error::{SnapshotError, SnapshotErrorKind};
pub use self::moved::Moved;
pub use self::save_load::Snapshot;
pub use self::source::Snapshotable;
pub use self::stream::StreamSnapshot;
