//! How a `#[cached]` function and its handle reach their cache.

use std::marker::PhantomData;

use crate::api::batch::lookups::Lookups;
use crate::api::cache::builder::CacheBuilder;
use crate::api::cache::setting::IntoDuration;
use crate::api::call::{self, Call};
use crate::api::forced;
use crate::api::handle::{BlockingHandle, Handle, Locate, Located, Takes};
use crate::context::tags::ANY_TAG;
use crate::engine::read::Miss;
use crate::engine::state::{Engine, EngineRef};
use crate::types::batched::Batched;
use crate::types::error_rules::ErrorRules;
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Outcome};

use super::batch::Map;
use super::returns::{Probe, Returns};
use super::site::{Configure, Pairing, Site};

/// Whether this call is the one that a handle's `refresh` is waiting for.
#[inline]
pub fn is_forced(engine: &Engine) -> bool {
    forced::take(engine)
}

/// Generated code reaches the engine through these, so that after a failed check there is no
/// type for the compiler to say more about.
impl<R: Outcome<V, E>, V: Cacheable, E> Returns<R, V, E> {
    /// The cache of the instantiation that the closure `marker` belongs to.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn engine<M, K: Cacheable>(
        self,
        site: &'static Site,
        _marker: M,
        _: PhantomData<K>,
        pairing: Option<&Pairing>,
        configure: Configure<K, V, E>,
    ) -> EngineRef<'static> {
        site.engine::<M, K, V, E>(pairing, configure)
    }

    /// Reads, unless the call is forced.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn read(
        self,
        engine: &Engine,
        key: &impl Lookup,
        forced: bool,
        errors: &impl Fn() -> ErrorRules<E>,
    ) -> Result<R, Miss> {
        if forced { Err(engine.force(key)) } else { call::read(engine, key, errors) }
    }

    /// Goes on with a miss.
    #[inline]
    pub fn call<'a, X: Fn() -> ErrorRules<E>>(
        self,
        engine: EngineRef<'a>,
        miss: Miss,
        key: &impl Lookup,
        errors: X,
    ) -> Call<'a, R, V, X> {
        Call::new(engine, miss, key, errors, None)
    }

    /// [`Returns::call`] for a function with `tags`.
    #[inline]
    pub fn tagged_call<'a, X: Fn() -> ErrorRules<E>>(
        self,
        engine: EngineRef<'a>,
        miss: Miss,
        key: &impl Lookup,
        errors: X,
        tags: Option<Vec<String>>,
    ) -> Call<'a, R, V, X> {
        Call::new(engine, miss, key, errors, tags)
    }

    /// Starts a call whose `when` is false.
    pub fn bypass<X: Fn() -> ErrorRules<E>>(
        self,
        engine: EngineRef<'_>,
        errors: X,
    ) -> Call<'_, R, V, X> {
        Call::bypassing(engine, errors)
    }

    /// Starts a batch, whose outcome for one key this is.
    pub fn batch<M, T: Clone, X: Fn() -> ErrorRules<E>>(
        self,
        _: Map<M>,
        engine: EngineRef<'_>,
        errors: X,
        size_hint: (usize, Option<usize>),
    ) -> Lookups<'_, M, T, X>
    where
        M: Batched<Key: Cacheable, Value = V, Error = E>,
    {
        Lookups::new(engine, errors, size_hint)
    }

    /// Makes the handle of an async function.
    pub fn handle<A, K: Cacheable>(
        self,
        locate: Locate<A, K>,
        engine: impl FnOnce(PhantomData<K>) -> EngineRef<'static>,
        errors: ErrorRules<E>,
    ) -> Handle<A, K, R>
    where
        A: ?Sized + for<'a> Takes<'a> + 'static,
        E: 'static,
    {
        Handle::new(engine(PhantomData).to_arc(), errors, locate)
    }
}

/// Takes an owned copy of a handle's key, with the tags that a value for it has.
pub fn locate<L: Lookup>(engine: &Engine, key: &L, tags: Option<Vec<String>>) -> Located<L::Key> {
    let mut target = engine.target(key);
    target.tags = tags.unwrap_or_default();
    Located(target, PhantomData)
}

/// The tags of a key whose real ones depend on arguments that a handle is not given.
pub fn unknown_tags() -> Option<Vec<String>> {
    Some(vec![ANY_TAG.to_owned()])
}

/// What the closure of `tags_from` gives, which may borrow from its value.
#[diagnostic::on_unimplemented(
    message = "`tags_from` must give a list of tags, and `{Self}` is not one",
    label = "not an array, a `Vec` or an iterator of items that are `Display`",
    note = "put a single tag in brackets, like `|user| [user.org.clone()]`"
)]
pub trait TagList {
    /// The text of each tag.
    fn into_tags(self) -> Vec<String>;
}

#[diagnostic::do_not_recommend]
impl<T: IntoIterator<Item: ToString>> TagList for T {
    fn into_tags(self) -> Vec<String> {
        self.into_iter().map(|tag| tag.to_string()).collect()
    }
}

/// Makes owned copies of those tags.
pub fn tag_list(tags: impl TagList) -> Vec<String> {
    tags.into_tags()
}

/// The half of `load_timeout` that does not depend on the error type.
pub fn load_timeout<K, V, E>(
    builder: CacheBuilder<K, V, E>,
    limit: impl IntoDuration,
) -> CacheBuilder<K, V, E> {
    builder.limiting_loads(limit)
}

/// The half of `detach` that does not depend on the error type.
pub fn detach<K, V, E>(builder: CacheBuilder<K, V, E>, on: bool) -> CacheBuilder<K, V, E> {
    builder.detaching(on)
}

/// Makes the handle of a sync function.
pub fn blocking<A: ?Sized + for<'a> Takes<'a>, K, R>(
    handle: Handle<A, K, R>,
) -> BlockingHandle<A, K, R> {
    BlockingHandle(handle)
}

/// Calls a body, which may then give away what it has captured.
#[inline]
pub fn run<R>(body: impl FnOnce() -> R) -> R {
    body()
}

/// Guards code that is there only for its type.
pub const NEVER: bool = false;

/// Names the owned form of a key.
#[inline]
pub fn key_type<L: Lookup>(_: &L) -> PhantomData<L::Key> {
    PhantomData
}

/// Asks about a builder's value type.
pub fn value_of<K, V, E>(_: &CacheBuilder<K, V, E>) -> Probe<V> {
    Probe::new()
}
