//! What an observer is told.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use once_cell::sync::Lazy;

use crate::types::error::Error;
use crate::types::removal::RemovalCause;

/// Something that a cache did. It never holds a key or a value.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Event<'a> {
    /// The cache's name.
    pub cache: &'a str,
    /// The namespace of the cache's store, or nothing.
    pub namespace: &'a str,
    /// Stands for the key, if the event is about one.
    pub key: Option<KeyDigest>,
    /// What happened.
    pub kind: EventKind<'a>,
}

/// What an [`Event`] is about. In a batch, each key has its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EventKind<'a> {
    /// A call found an outcome that it could return.
    #[non_exhaustive]
    Hit {
        /// It came from the store, and not from memory.
        store: bool,
        /// It had expired.
        stale: bool,
        /// It was a negative outcome.
        negative: bool,
    },
    /// A call found none.
    #[non_exhaustive]
    Miss {
        /// It waits for another call. If it asks the store after all, a hit may follow.
        coalesced: bool,
    },
    /// A load ended, other than by being cancelled.
    #[non_exhaustive]
    Load {
        /// How long the body ran.
        duration: Duration,
        /// It was a refresh.
        refresh: bool,
        /// It panicked, timed out or gave an error that `negative_if` did not pick.
        failed: bool,
    },
    /// An entry left the memory tier.
    Removal(RemovalCause),
    /// A request to the store failed.
    StoreError(&'a Error),
}

/// Stands for a key in events and logs.
///
/// It is the same for as long as one cache lasts, and differs between caches and processes, so
/// that nobody can try keys against it. It has 32 bits: two keys of a large cache may share one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyDigest(u32);

impl KeyDigest {
    /// Makes a digest from the half of a key's hash that its entry keeps. The hash itself is never
    /// shown, since it could be reversed.
    pub(crate) fn of(hash: u32) -> Self {
        static SECRET: Lazy<RandomState> = Lazy::new(RandomState::new);
        Self(SECRET.hash_one(hash) as u32)
    }
}

impl fmt::Display for KeyDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl fmt::Debug for KeyDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
