//! How an `#[invalidates]` function names the caches and keys that it makes out of date.

use std::sync::Arc;

use crate::api::cache::Cache;
use crate::api::handle::{BlockingHandle, Handle, Takes};
pub use crate::api::invalidates::{Outdated, Writer};
use crate::engine::state::Engine;
use crate::types::key::Lookup;

/// The handle of an async or of a sync function.
pub trait AnyHandle {
    /// Its [`Listed`].
    type Listed;
    /// Forgets which of the two it is.
    fn listed(self) -> Self::Listed;
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> AnyHandle for Handle<A, K, R> {
    type Listed = Listed<A, K, R>;

    fn listed(self) -> Self::Listed {
        Listed(self)
    }
}

impl<A: ?Sized + for<'a> Takes<'a>, K, R> AnyHandle for BlockingHandle<A, K, R> {
    type Listed = Listed<A, K, R>;

    fn listed(self) -> Self::Listed {
        Listed(self.0)
    }
}

/// A handle that the attribute lists.
pub struct Listed<A: ?Sized + for<'a> Takes<'a>, K, R>(Handle<A, K, R>);

impl<A: ?Sized + for<'a> Takes<'a>, K, R> Listed<A, K, R> {
    /// One key, as [`Handle::invalidate`] takes it.
    pub fn key(self, key: <A as Takes<'_>>::Arguments) -> Outdated {
        let target = self.0.target(key);
        Outdated::keys(self.0.engine, Some(target))
    }

    /// Every key.
    pub fn all(self) -> Outdated {
        Outdated::keys(self.0.engine, None)
    }
}

/// A hand-built cache that the attribute lists.
pub struct ListedCache(Arc<Engine>);

impl ListedCache {
    /// Takes the cache, whatever its key.
    pub fn of<K, V, E>(cache: &Cache<K, V, E>) -> Self {
        Self(Arc::clone(&cache.engine))
    }

    /// One key, whose type has been checked against the cache's.
    pub fn key(self, key: &impl Lookup) -> Outdated {
        let target = self.0.target(key);
        Outdated::keys(self.0, Some(target))
    }

    /// Every key.
    pub fn all(self) -> Outdated {
        Outdated::keys(self.0, None)
    }
}
