//! Each closure of the user's may call any cached function, even the one that it runs for.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use memo_runtime::codec::{Codec, CodecError, Context, MessagePack};
use memo_runtime::{Cache, CacheBuilder, store};

use crate::support::*;

type Numbers = Cache<u8, u64, Failure>;
type Builder = CacheBuilder<u8, u64, Failure>;

/// Calls the cache for key 1, the first time that it is asked to.
#[derive(Clone, Default)]
struct CallBack(Arc<(OnceLock<Numbers>, AtomicBool)>);

impl CallBack {
    fn then<T>(&self, value: T) -> T {
        if let Some(cache) = self.0.0.get().filter(|_| !self.0.1.swap(true, SeqCst)) {
            let _: Row = cache.blocking().get_or_load(&1, || Ok(Some(9)));
        }
        value
    }
}

impl Codec<u64> for CallBack {
    fn id(&self) -> u32 {
        Codec::<u64>::id(&MessagePack)
    }

    fn encode(&self, value: &u64, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        self.then(MessagePack.encode(value, context))
    }

    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<u64, CodecError> {
        self.then(MessagePack.decode(bytes, context))
    }
}

#[derive(Debug, Clone, Copy)]
enum Front {
    Async,
    Blocking,
    Batch,
    Detached,
}

/// Loads key 1 through each front, and checks that the closure ran and the call ended.
fn assert_ends(
    outcome: Row,
    configure: fn(Builder, CallBack) -> Builder,
    fronts: &'static [Front],
) {
    for &front in fronts {
        let outcome = outcome.clone();
        without_hanging(move || {
            let back = CallBack::default();
            let builder =
                Cache::builder().name("n").ttl("1m").detach(matches!(front, Front::Detached));
            let cache = back.0.0.get_or_init(|| configure(builder, back.clone()).build().unwrap());
            let load = || std::future::ready(outcome.clone());
            let runtime =
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            let answer = match front {
                Front::Async => runtime.block_on(cache.get_or_load(&1, load)),
                Front::Detached => runtime.block_on(cache.get_or_spawn(&1, load)),
                Front::Blocking => cache.blocking().get_or_load(&1, || outcome.clone()),
                Front::Batch => {
                    let many =
                        |_| Ok(BTreeMap::from_iter(outcome.clone()?.map(|value| (1, value))));
                    cache.blocking().get_or_load_many([1], many).map(|mut values| values.remove(&1))
                }
            };
            assert_eq!((answer, back.0.1.load(SeqCst)), (outcome, true), "{front:?}");
        });
    }
}

const EVERY_FRONT: &[Front] = &[Front::Async, Front::Blocking, Front::Batch, Front::Detached];

fn in_store(builder: Builder) -> Builder {
    builder.store(store::open("memory:"))
}

#[test]
fn the_closures_that_see_a_value() {
    let closures: [fn(Builder, CallBack) -> Builder; 6] = [
        |builder, back| builder.ttl_from(move |_| back.then(secs(5))),
        |builder, back| builder.weigher(move |_| back.then(1)).capacity(9),
        |builder, back| builder.jitter(move || back.then(secs(1))),
        |builder, back| in_store(builder).ttl_from(move |_| back.then(secs(5))),
        |builder, back| in_store(builder).weigher(move |_| back.then(1)).capacity(9),
        |builder, back| in_store(builder).codec(back),
    ];
    closures.into_iter().for_each(|configure| assert_ends(Ok(Some(7)), configure, EVERY_FRONT));
}

#[test]
fn the_closures_that_see_an_error() {
    let picks = |builder: Builder, back: CallBack| {
        builder.negative_ttl("1m").share_error(Clone::clone).negative_if(move |_| back.then(true))
    };
    let copies = |builder: Builder, back: CallBack| {
        let builder = builder.negative_ttl("1m").negative_if(|_| true);
        builder.share_error(move |error| back.then(error.clone()))
    };
    for configure in [picks, copies] {
        assert_ends(
            Err(Failure::Gone),
            configure,
            &[Front::Async, Front::Blocking, Front::Detached],
        );
    }
}

#[test]
fn the_closures_that_see_a_value_from_the_store() {
    let closures: [fn(Builder, CallBack) -> Builder; 2] = [
        |builder, back| builder.codec(back),
        |builder, back| builder.weigher(move |_| back.then(1)).capacity(9),
    ];
    for configure in closures {
        without_hanging(move || {
            let (back, store) = (CallBack::default(), store::open("memory:").unwrap());
            let builder = || Cache::builder().name("n").store(&store);
            builder().build().unwrap().blocking().set(&1, Ok(7)).unwrap();
            let cache =
                back.0.0.get_or_init(|| configure(builder(), back.clone()).build().unwrap());
            let answer: Row = cache.blocking().get_or_load(&1, || Ok(Some(8)));
            assert_eq!((answer, back.0.1.load(SeqCst)), (Ok(Some(7)), true));
        });
    }
}

#[test]
fn the_closure_that_makes_a_detached_load() {
    without_hanging(|| {
        let back = CallBack::default();
        let cache = back.0.0.get_or_init(|| Cache::builder().detach(true).build().unwrap());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let load = || back.then(std::future::ready(Ok(Some(7))));
        assert_eq!(runtime.block_on(cache.get_or_spawn(&1, load)), Ok(Some(7)));
    });
}
