//! What generated code uses. None of it is a stable API.

mod arguments;
mod batch;
mod checks;
mod erased;
mod features;
#[cfg(any(feature = "admin", feature = "snapshot"))]
mod forms;
mod instance;
mod once;
mod returns;
#[cfg(feature = "store")]
mod sharing;
mod site;
#[cfg(feature = "store")]
pub mod tool;

pub use std::marker::PhantomData;
pub use std::string::ToString;
pub use std::time::Duration;
pub use std::vec::Vec;

pub use arguments::*;
pub use batch::*;
pub use checks::Check;
#[cfg(any(feature = "admin", feature = "snapshot"))]
pub use forms::*;
pub use instance::*;
pub use once::*;
pub use returns::*;
#[cfg(feature = "store")]
pub use sharing::*;
pub use site::{Pairing, Site};

pub use crate::engine::EngineRef;
pub use crate::engine::batch::Batch;
pub use crate::engine::call::{Call, Next};
pub use crate::types::error_rules::ErrorRules;
pub use crate::types::key::Lookup;

/// The traits of the probes, which must be in scope for their methods to be found.
pub mod probes {
    pub use super::arguments::{CanCopy as _, CannotCopy as _};
    pub use super::checks::{
        CanRefuse as _, CannotRefuse as _, IsBatched as _, IsCacheable as _, IsFallible as _,
        IsOutcome as _, IsRecordable as _, IsRecorded as _, KeyDiffers as _, KeyFits as _,
        NotBatched as _, NotCacheable as _, NotFallible as _, NotOutcome as _, NotRecordable as _,
        NotRecorded as _, Resolved as _,
    };
    #[cfg(feature = "store")]
    pub use super::checks::{IsFingerprinted as _, NotFingerprinted as _};
    pub use super::returns::{
        ClonedErrors as _, ReturnsOption as _, ReturnsOptionalResult as _, ReturnsResult as _,
        ReturnsValue as _, UnsharedErrors as _,
    };
    #[cfg(feature = "store")]
    pub use super::sharing::{Comparable as _, NotComparable as _};
    pub use crate::types::key::probe::{
        PlainPart as _, ReferencePart as _, RejectedPart as _, StructuralPart as _,
    };
}

pub use crate::types::key::probe::Part;

use crate::api::cache::builder::CacheBuilder;
use crate::api::cache::setting::IntoDuration;
use crate::api::handle::{BlockingHandle, Handle, Locate, Takes};
use crate::engine::Engine;
use crate::engine::read::Miss;
use crate::types::batched::Batched;
use crate::types::outcome::{Cacheable, Outcome};

/// Whether this call is the one that a handle's `refresh` is waiting for.
#[inline]
pub fn is_forced<K, V>(engine: &Engine<K, V>) -> bool {
    crate::api::forced::take(engine)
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
        pairing: Option<Pairing>,
        configure: site::Configure<K, V, E>,
    ) -> EngineRef<'static, K, V> {
        site.engine::<M, K, V, E>(pairing, configure)
    }

    /// Reads, unless the call is forced.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn read<L: Lookup>(
        self,
        engine: &Engine<L::Key, V>,
        key: &L,
        forced: bool,
        errors: &dyn Fn() -> ErrorRules<E>,
    ) -> Result<R, Miss<L::Key, V>> {
        if forced { Err(engine.force(key)) } else { engine.read(key, errors) }
    }

    /// Goes on with a miss.
    #[inline]
    pub fn call<K: Cacheable>(
        self,
        engine: EngineRef<'_, K, V>,
        miss: Miss<K, V>,
        errors: ErrorRules<E>,
        tags: Vec<String>,
    ) -> Call<'_, K, V, E, R> {
        Call::new(engine, miss, errors, tags)
    }

    /// Starts a batch, whose outcome for one key this is.
    pub fn batch<K: Cacheable, M, T: Clone>(
        self,
        _: Map<M>,
        engine: EngineRef<'_, K, V>,
        errors: ErrorRules<E>,
    ) -> Batch<'_, K, M, T>
    where
        M: Batched<Key: Cacheable, Value = V, Error = E>,
    {
        Batch::new(engine, errors)
    }

    /// Makes the handle of an async function.
    pub fn handle<A, K: Cacheable>(
        self,
        locate: Locate<A, K, V>,
        engine: impl FnOnce(PhantomData<K>) -> EngineRef<'static, K, V>,
        errors: ErrorRules<E>,
    ) -> Handle<A, K, R>
    where
        A: ?Sized + for<'a> Takes<'a> + 'static,
        E: 'static,
    {
        Handle::new(engine(PhantomData).to_arc(), errors, locate)
    }
}

/// The half of `load_timeout` that is not in [`ErrorRules`].
pub fn load_timeout<K, V, E>(
    builder: CacheBuilder<K, V, E>,
    limit: impl IntoDuration,
) -> CacheBuilder<K, V, E> {
    builder.limiting_loads(limit)
}

/// The half of `detach` that is not in [`ErrorRules`].
pub fn detach<K, V, E>(builder: CacheBuilder<K, V, E>) -> CacheBuilder<K, V, E> {
    builder.detaching(true)
}

/// Makes the handle of a sync function.
pub fn blocking<A: ?Sized + for<'a> Takes<'a>, K, R>(
    handle: Handle<A, K, R>,
) -> BlockingHandle<A, K, R> {
    BlockingHandle(handle)
}

/// Names the owned form of a key.
#[inline]
pub fn key_type<L: Lookup>(_: &L) -> PhantomData<L::Key> {
    PhantomData
}

/// Asks about a builder's value type.
pub fn value_of<K, V, E>(_: &CacheBuilder<K, V, E>) -> Probe<V> {
    Probe::new()
}
