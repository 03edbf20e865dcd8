//! What is known about an outcome apart from the outcome itself.

use crate::context::tags::Tag;
use crate::types::link::Links;
use crate::types::time::{NEVER, Nanos};

/// What `follow` and `explain` need to know of an outcome.
#[derive(Clone)]
pub(crate) struct Provenance {
    /// Its own, and those of all that it follows.
    pub(crate) tags: Vec<Tag>,
    pub(crate) expires: Nanos,
    /// Until when it may be used without asking a store whether it still stands.
    pub(crate) trusted_until: Nanos,
    /// `None` unless they were asked for, and a store has all that it depends on.
    pub(crate) links: Option<Links>,
    /// Whether it is cached.
    pub(crate) is_kept: bool,
    /// Whether it may be older than an invalidation that has ended.
    pub(crate) is_outdated: bool,
    /// Whether a call that joined its load late cannot tell that it is as new as that call.
    pub(crate) is_doubtful: bool,
    /// Whether it has too many dependencies to list.
    pub(crate) is_too_large: bool,
}

impl Default for Provenance {
    fn default() -> Self {
        Self {
            tags: Vec::new(),
            expires: NEVER,
            trusted_until: NEVER,
            links: None,
            is_kept: false,
            is_outdated: false,
            is_doubtful: false,
            is_too_large: false,
        }
    }
}
