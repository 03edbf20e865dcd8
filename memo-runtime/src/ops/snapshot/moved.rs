//! The result of a save or a load.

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
