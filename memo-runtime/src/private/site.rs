//! Where an annotated function keeps its caches.

use std::any::{Any, TypeId, type_name};
use std::sync::{Arc, OnceLock};

use crate::api::cache::builder::CacheBuilder;
use crate::api::cache::options::Options;
use crate::context::Context;
use crate::engine::state::{Engine, EngineRef};
use crate::memory::table::Shape;
use crate::rt::sync::lock_std;
use crate::rt::type_map::TypeMap;
use crate::types::outcome::Cacheable;
use crate::types::paths::function_path;

/// A `static` in a function. All instantiations of a generic function or impl share it, so
/// it holds a `T` for each, told apart by the type of a closure in the function.
pub struct Site<T: ?Sized = Engine>(OnceLock<Instance<T>>);

/// The [`Site`] of a `#[once]` function.
pub type OnceSite = Site<dyn Any + Send + Sync>;

struct Instance<T: ?Sized> {
    marker: TypeId,
    made: Arc<T>,
    next: Box<Site<T>>,
}

/// What a function and its handle have in common. They cannot share a `static`: neither can
/// name the other without knowing whether they stand in an impl.
pub struct Pairing {
    location: &'static str,
    function: &'static str,
    generics: fn() -> TypeId,
    is_handle: bool,
}

impl Pairing {
    /// `G` holds the function's type parameters.
    pub const fn new<G: ?Sized>(
        location: &'static str,
        function: &'static str,
        is_handle: bool,
    ) -> Self {
        Self { location, function, generics: typeid::of::<G>, is_handle }
    }
}

/// The type of an instantiation's closure.
#[derive(Clone, Copy)]
pub(super) struct Marker {
    id: TypeId,
    name: &'static str,
}

impl Marker {
    #[inline]
    pub(super) fn of<M>() -> Self {
        Self { id: typeid::of::<M>(), name: type_name::<M>() }
    }
}

pub(super) type Configure<K, V, E> = fn(CacheBuilder<K, V, E>) -> CacheBuilder<K, V, E>;

impl<T: ?Sized + Send + Sync + 'static> Site<T> {
    /// A site with nothing in it yet.
    #[expect(clippy::new_without_default, reason = "only a `static` holds one")]
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// What `build` made for this instantiation from the function's path, on first use.
    pub(super) fn get_or_make(
        &'static self,
        marker: Marker,
        pairing: Option<&Pairing>,
        build: &dyn Fn(&str) -> Arc<T>,
    ) -> Arc<T> {
        #[cfg(any(test, feature = "test-util"))]
        if let Some(scope) = crate::context::scope::current() {
            let make = || make(marker, pairing, &scope.pairs, build);
            return scope.caches.get_or_init(std::ptr::from_ref(self).addr(), marker.id, make);
        }
        Arc::clone(self.of_process(marker, pairing, build))
    }

    fn of_process(
        &'static self,
        marker: Marker,
        pairing: Option<&Pairing>,
        build: &dyn Fn(&str) -> Arc<T>,
    ) -> &'static Arc<T> {
        static PAIRS: TypeMap<String> = TypeMap::new();
        let mut site = self;
        loop {
            let instance = site.0.get_or_init(|| Instance {
                marker: marker.id,
                made: make(marker, pairing, &PAIRS, build),
                next: Box::new(Self::new()),
            });
            if instance.marker == marker.id {
                return &instance.made;
            }
            site = &instance.next;
        }
    }
}

impl Site {
    /// The cache of the instantiation that `M` belongs to, made on first use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn engine<M, K: Cacheable, V: Cacheable, E>(
        &'static self,
        pairing: Option<&Pairing>,
        configure: Configure<K, V, E>,
    ) -> EngineRef<'static> {
        match self.first(typeid::of::<M>()) {
            Some(engine) => EngineRef::Borrowed(engine),
            None => self.other_engine::<M, K, V, E>(pairing, configure),
        }
    }

    /// The first cache that was made, if it is this instantiation's.
    #[inline]
    fn first(&self, marker: TypeId) -> Option<&Engine> {
        #[cfg(any(test, feature = "test-util"))]
        if crate::context::scope::current().is_some() {
            return None;
        }
        self.0.get().filter(|first| first.marker == marker).map(|first| &*first.made)
    }

    #[cold]
    #[inline(never)]
    fn other_engine<M, K: Cacheable, V: Cacheable, E>(
        &'static self,
        pairing: Option<&Pairing>,
        configure: Configure<K, V, E>,
    ) -> EngineRef<'static> {
        let configure = |options| configure(CacheBuilder::new(options)).into_options();
        self.find_or_build(Marker::of::<M>(), pairing, const { &Shape::of::<K, V>() }, &configure)
    }

    #[inline(never)]
    fn find_or_build(
        &'static self,
        marker: Marker,
        pairing: Option<&Pairing>,
        shape: &Shape,
        configure: &dyn Fn(Box<Options>) -> Box<Options>,
    ) -> EngineRef<'static> {
        let build = |path: &str| build(path, *configure(Options::of_function(path)), shape);
        #[cfg(any(test, feature = "test-util"))]
        if crate::context::scope::current().is_some() {
            return EngineRef::Shared(self.get_or_make(marker, pairing, &build));
        }
        EngineRef::Borrowed(self.of_process(marker, pairing, &build))
    }
}

fn build(path: &str, options: Options, shape: &Shape) -> Arc<Engine> {
    let place = options.unchosen_place();
    let engine = options.into_engine(shape).unwrap_or_else(|error| panic!("{path}: {error}"));
    assert!(
        place.is_none_or(
            |place| lock_std(&Context::current().paths).insert((path.to_owned(), place))
        ),
        "{path}: another function or instantiation has the same path, so they would share entries in a store; give functions a `name`, and pass a named function in place of a closure"
    );
    engine
}

fn make<T: ?Sized + Send + Sync + 'static>(
    marker: Marker,
    pairing: Option<&Pairing>,
    pairs: &TypeMap<String>,
    build: &dyn Fn(&str) -> Arc<T>,
) -> Arc<T> {
    let path = function_path(marker.name, pairing.map(|pairing| pairing.function));
    let Some(pairing) = pairing else { return build(&path) };
    pairs.get_or_init(pairing.claim(&path, marker, pairs), (pairing.generics)(), || build(&path))
}

impl Pairing {
    /// The key of the pair. An impl's type parameters enter it only by name, so this makes
    /// sure that two types of one name never come to share a cache.
    fn claim(&self, path: &str, marker: Marker, pairs: &TypeMap<String>) -> String {
        let key = format!("{} {path}", self.location);
        let first =
            pairs.get_or_init(format!("{key} {}", self.is_handle), (self.generics)(), || marker.id);
        assert!(
            first == marker.id,
            "{path}: `handle` cannot tell apart two type parameters that have the same path; rename one"
        );
        key
    }
}
