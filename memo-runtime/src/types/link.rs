//! What a value in a store depends on.

use std::sync::Arc;

/// A key in a store that has to stay as it is for another entry to be valid.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Link {
    pub(crate) key: Arc<str>,
    /// Whether the key is an entry's, and not a generation's.
    pub(crate) is_entry: bool,
    /// The generation, or the header of the entry.
    pub(crate) head: Arc<[u8]>,
}

/// All that has to stand for one outcome to be valid, its own entry included.
pub(crate) type Links = Arc<[Link]>;
