//! Where an annotated function keeps its caches.

use std::any::{TypeId, type_name};
use std::sync::{Arc, OnceLock};

use super::erased::Erased;
use crate::api::cache::builder::CacheBuilder;
use crate::context::Context;
use crate::engine::{Engine, EngineRef};
use crate::rt::sync::lock_std;
use crate::rt::type_map::TypeMap;
use crate::types::outcome::Cacheable;
use crate::types::paths::function_path;

/// A `static` in a function. All instantiations of a generic function or impl share it, so
/// it holds a cache for each, told apart by the type of a closure in the function.
#[derive(Default)]
pub struct Site(OnceLock<Instance>);

struct Instance {
    engine: Erased,
    next: Box<Site>,
}

/// What a function and its handle have in common. They cannot share a `static`: neither can
/// name the other without knowing whether they stand in an impl.
#[derive(Clone, Copy)]
pub struct Pairing {
    location: &'static str,
    function: &'static str,
    generics: fn() -> TypeId,
    is_handle: bool,
}

impl Pairing {
    /// `G` holds the function's type parameters.
    #[inline]
    pub fn new<G: ?Sized>(location: &'static str, function: &'static str, is_handle: bool) -> Self {
        Self { location, function, generics: typeid::of::<G>, is_handle }
    }
}

pub(super) type Configure<K, V, E> = fn(CacheBuilder<K, V, E>) -> CacheBuilder<K, V, E>;

/// The type of an instantiation's closure.
#[derive(Clone, Copy)]
struct Marker {
    id: TypeId,
    name: &'static str,
}

impl Marker {
    fn of<M>() -> Self {
        Self { id: typeid::of::<M>(), name: type_name::<M>() }
    }
}

type Filing<T> = (fn(&'static T) -> Erased, fn(&Erased) -> Option<&'static T>);

impl Site {
    /// A site with no cache yet.
    pub const fn new() -> Self {
        Self(OnceLock::new())
    }

    /// The cache of the instantiation that `M` belongs to, made on first use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn engine<M, K: Cacheable, V: Cacheable, E>(
        &'static self,
        pairing: Option<Pairing>,
        configure: Configure<K, V, E>,
    ) -> EngineRef<'static, K, V> {
        #[cfg(any(test, feature = "test-util"))]
        if let Some(scope) = crate::context::scope::current() {
            let make =
                || make(Marker::of::<M>(), pairing, &scope.pairs, |path| build(path, configure));
            let site = std::ptr::from_ref(self).addr();
            return EngineRef::Shared(scope.caches.get_or_init(site, typeid::of::<M>(), make));
        }
        let first = self.0.get().and_then(|first| first.engine.get::<M, _>());
        EngineRef::Borrowed(first.unwrap_or_else(|| {
            self.make_engine(
                Marker::of::<M>(),
                (Erased::new::<M, _>, Erased::get::<M, _>),
                pairing,
                configure,
            )
        }))
    }

    /// Takes what depends on the marker as values, so that its code is shared among functions.
    #[cold]
    #[inline(never)]
    fn make_engine<K: Cacheable, V: Cacheable, E>(
        &self,
        marker: Marker,
        filing: Filing<Engine<K, V>>,
        pairing: Option<Pairing>,
        configure: Configure<K, V, E>,
    ) -> &'static Engine<K, V> {
        self.find_or_make(filing, || make(marker, pairing, &PAIRS, |path| build(path, configure)))
    }

    /// As [`Site::engine`], for anything that `build` makes from the function's path.
    pub(super) fn get_or_make<M, T: Clone + Send + Sync + 'static>(
        &'static self,
        pairing: Option<Pairing>,
        build: impl Fn(&str) -> T,
    ) -> T {
        let make = |pairs: &TypeMap<String>| {
            make(Marker::of::<M>(), pairing, pairs, |path| Arc::new(build(path)))
        };
        #[cfg(any(test, feature = "test-util"))]
        if let Some(scope) = crate::context::scope::current() {
            let site = std::ptr::from_ref(self).addr();
            return T::clone(
                &scope.caches.get_or_init(site, typeid::of::<M>(), || make(&scope.pairs)),
            );
        }
        self.find_or_make((Erased::new::<M, _>, Erased::get::<M, _>), || make(&PAIRS)).clone()
    }

    fn find_or_make<T>(
        &self,
        (erase, recover): Filing<T>,
        make: impl Fn() -> Arc<T>,
    ) -> &'static T {
        let mut site = self;
        loop {
            let instance = site.0.get_or_init(|| {
                let made: &'static Arc<T> = Box::leak(Box::new(make()));
                Instance { engine: erase(made), next: Box::default() }
            });
            match recover(&instance.engine) {
                Some(found) => return found,
                None => site = &instance.next,
            }
        }
    }
}

static PAIRS: TypeMap<String> = TypeMap::new();

fn build<K: Cacheable, V: Cacheable, E>(
    path: &str,
    configure: Configure<K, V, E>,
) -> Arc<Engine<K, V>> {
    let builder = configure(CacheBuilder::new(path.to_owned()).instantiated_as(path));
    let place = builder.unchosen_place();
    let engine = builder.into_engine().unwrap_or_else(|error| panic!("{path}: {error}"));
    assert!(
        place.is_none_or(
            |place| lock_std(&Context::current().paths).insert((path.to_owned(), place))
        ),
        "{path}: another function or instantiation has the same path, so they would share entries in a store; give functions a `name`, and pass a named function in place of a closure"
    );
    engine
}

fn make<T: Send + Sync + 'static>(
    marker: Marker,
    pairing: Option<Pairing>,
    pairs: &TypeMap<String>,
    build: impl FnOnce(&str) -> Arc<T>,
) -> Arc<T> {
    let path = function_path(marker.name, pairing.map(|pairing| pairing.function));
    match pairing {
        None => build(&path),
        Some(pairing) => {
            pairs.get_or_init(pairing.claim(&path, marker, pairs), (pairing.generics)(), || {
                build(&path)
            })
        }
    }
}

impl Pairing {
    /// The key of the pair. An impl's type parameters enter it only by name, so this makes
    /// sure that two types of one name never come to share a cache.
    fn claim(self, path: &str, marker: Marker, pairs: &TypeMap<String>) -> String {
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
