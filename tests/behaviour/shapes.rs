//! Keys and values of every shape, and ones that panic: the engine handles them without their types.

use std::fmt::Debug;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU8};

use futures::FutureExt;
use memo_runtime::{Cache, Cacheable};

use crate::support::*;

/// Takes a pair of types through every way into and out of a cache.
async fn round_trip<K, V>(key: fn(u8) -> K, value: fn(u8) -> V)
where
    K: Cacheable + Hash + Eq + Debug,
    V: Cacheable + PartialEq + Debug,
{
    for weighed in [false, true] {
        let (scope, _) = world();
        let builder = Cache::<K, V, Failure>::builder()
            .ttl("10s")
            .stale_while_revalidate("1m")
            .negative_ttl("10s")
            .share_error(Clone::clone)
            .capacity(40)
            .hot_keys(true)
            .on_remove(|key: &K, value: &V, _| drop((key.clone(), value.clone())));
        let cache = if weighed { builder.weigher(|_| 2) } else { builder }.build().unwrap();
        for n in 0..200 {
            cache.invalidate(&key(n)).await.unwrap();
            let slow = || tokio::task::yield_now().map(|()| Ok(value(n)));
            let key = key(n);
            let (leader, waiter) = (cache.get_or_load(&key, slow), cache.get_or_load(&key, slow));
            let (leader, waiter): (Result<V, _>, Result<V, _>) = futures::join!(leader, waiter);
            assert_eq!((leader, waiter), (Ok(value(n)), Ok(value(n))));
        }
        let only = key(7);
        cache.invalidate_all().await.unwrap();
        cache.set(&only, Err::<V, _>(Failure::Gone)).await.unwrap();
        let cached = cache.get_or_load(&only, || async { Ok::<V, _>(value(1)) }).await;
        assert_eq!(cached, Err(Failure::Gone));
        cache.set(&only, Ok::<V, _>(value(1))).await.unwrap();
        scope.advance(secs(11));
        let stale = cache.get_or_spawn(&only, || async move { Ok::<V, _>(value(2)) }).await;
        idle().await;
        assert_eq!((stale, cache.get(&only).await), (Ok(value(1)), Some(value(2))));
        assert_eq!(cache.iter().collect::<Vec<_>>(), [(only.clone(), value(2))]);
        assert_eq!(cache.hot_keys()[0].key, only);
    }
}

/// Checks its own address whenever it is touched, and counts how many are alive.
macro_rules! aligned {
    ($name:ident, $align:literal, $field:ty) => {
        #[derive(Debug, Hash, Eq)]
        #[allow(clippy::derived_hash_with_manual_eq)]
        #[repr(align($align))]
        struct $name($field);

        impl $name {
            fn alive() -> &'static AtomicIsize {
                static ALIVE: AtomicIsize = AtomicIsize::new(0);
                &ALIVE
            }

            fn new(field: $field) -> Self {
                Self::alive().fetch_add(1, SeqCst);
                Self(field)
            }

            fn checked(&self) -> &$field {
                let address = std::hint::black_box(std::ptr::from_ref(self)).addr();
                // A count that never returns to zero, since a panic in `Drop` would be caught.
                Self::alive()
                    .fetch_add(1_000_000 * isize::from(!address.is_multiple_of($align)), SeqCst);
                &self.0
            }
        }

        impl Clone for $name {
            fn clone(&self) -> Self {
                Self::new(*self.checked())
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.checked() == other.checked()
            }
        }

        impl Drop for $name {
            fn drop(&mut self) {
                self.checked();
                Self::alive().fetch_sub(1, SeqCst);
            }
        }
    };
}

#[tokio::test(start_paused = true)]
async fn over_aligned_types() {
    aligned!(Wide, 16, u8);
    aligned!(Page, 4096, u8);
    round_trip(Wide::new, Page::new).await;
    round_trip(Page::new, Wide::new).await;
    round_trip(|n| n, Wide::new).await;
    eventually(|| Wide::alive().load(SeqCst) == 0 && Page::alive().load(SeqCst) == 0);
}

#[tokio::test(start_paused = true)]
async fn zero_sized_types() {
    aligned!(Nothing, 1, ());
    aligned!(AlignedNothing, 256, ());
    round_trip(|_| (), |_| ()).await;
    round_trip(|_| Nothing::new(()), |_| AlignedNothing::new(())).await;
    round_trip(|_| AlignedNothing::new(()), |n| n).await;
    round_trip(|n| n, |_| Nothing::new(())).await;
    eventually(|| Nothing::alive().load(SeqCst) == 0 && AlignedNothing::alive().load(SeqCst) == 0);
}

#[tokio::test(start_paused = true)]
async fn odd_and_large_types() {
    round_trip(|n| [n; 3], |n| [n; 5]).await;
    round_trip(|n| [n; 32], |n| [n; 33]).await;
    round_trip(|n| [n; 200], |n| (n.to_string(), [n; 3_000])).await;
}

#[test]
fn a_plain_hit_finds_an_over_aligned_value() {
    aligned!(Line, 128, u64);
    let cache = Cache::<u8, Line>::builder().build().unwrap();
    for n in (0..100).chain(0..100) {
        assert_eq!(cache.blocking().get_or_load(&n, || Line::new(n.into())).0, u64::from(n));
    }
    assert_eq!(cache.stats().hits, 100);
    drop(cache);
    eventually(|| Line::alive().load(SeqCst) == 0);
}

#[test]
fn keys_with_one_hash_stay_apart() {
    #[derive(Clone, PartialEq, Eq)]
    struct Colliding(u32);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    let cache = Cache::<Colliding, u32>::builder().capacity(50).build().unwrap();
    fn sum(cache: &Cache<Colliding, u32>, n: u32) -> u32 {
        cache
            .blocking()
            .get_or_load(&Colliding(n), || if n == 0 { 0 } else { n + sum(cache, n - 1) })
    }
    assert_eq!((sum(&cache, 40), sum(&cache, 30), cache.stats().loads), (820, 465, 41));
    cache.blocking().invalidate(&Colliding(7)).unwrap();
    assert_eq!([6, 7, 8].map(|n| cache.blocking().get(&Colliding(n))), [Some(21), None, Some(36)]);
    assert_eq!((sum(&cache, 200), cache.len()), (20_100, 50));
}

const CLONE: u8 = 1;
const EQ: u8 = 2;
const DROP: u8 = 3;

/// Panics in the method that its switch names. The switch's reference count tells how many are alive.
struct Touchy(u8, Arc<AtomicU8>);

impl Touchy {
    fn touch(&self, method: u8) {
        if self.1.load(SeqCst) == method {
            std::panic::resume_unwind(Box::new(method));
        }
    }
}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        self.touch(CLONE);
        Self(self.0, Arc::clone(&self.1))
    }
}

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        self.touch(EQ);
        self.0 == other.0
    }
}

impl Eq for Touchy {}

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        // The test's own copies are dropped while a call's panic unwinds.
        if !std::thread::panicking() {
            self.touch(DROP);
        }
    }
}

#[test]
fn a_panic_in_clone_eq_or_drop_leaks_nothing_and_leaves_the_cache_whole() {
    for method in [CLONE, EQ, DROP] {
        let switch = Arc::new(AtomicU8::new(0));
        let make = |n| Touchy(n, Arc::clone(&switch));
        let cache =
            Cache::<Touchy, Touchy>::builder().capacity(8).eviction("fifo").build().unwrap();
        let (calls, mut panics) = (cache.blocking(), 0);
        let arm = || switch.store(method, SeqCst);
        for n in 0..60 {
            let (key, other) = (make(n % 12), make(n % 5));
            let operations: [&dyn Fn(); 6] = [
                &|| (arm(), drop(calls.get_or_load(&key, || make(key.0)))).1,
                &|| drop(calls.refresh(&key, || (arm(), make(key.0)).1)),
                &|| (arm(), calls.set(&other, make(other.0)).unwrap()).1,
                &|| (arm(), calls.invalidate(&other).unwrap()).1,
                &|| (arm(), cache.iter().for_each(drop_apart)).1,
                &|| (arm(), calls.invalidate_all().unwrap()).1,
            ];
            let operation = operations[usize::from(n % 7 % 6)];
            panics += u32::from(catch_unwind(AssertUnwindSafe(operation)).is_err());
            switch.store(0, SeqCst);
            assert_eq!(cache.stats().loads_in_flight, 0);
            for key in [key, other] {
                assert_eq!(calls.get_or_load(&key, || make(key.0)).0, key.0);
            }
        }
        assert!(panics > 0 && cache.len() <= 8, "{method}: {panics} panics");
        drop(cache);
        eventually(|| Arc::strong_count(&switch) == 1);
    }
}

fn drop_apart((key, value): (Touchy, Touchy)) {
    drop(key);
    drop(value);
}

#[test]
fn a_load_that_ends_compares_and_clones_no_key() {
    let switch = Arc::new(AtomicU8::new(0));
    let key = Touchy(1, Arc::clone(&switch));
    for (method, single_flight) in [(EQ, true), (EQ, false), (CLONE, false)] {
        let cache = Cache::<Touchy, u8>::builder().single_flight(single_flight).build().unwrap();
        cache.blocking().set(&key, 1).unwrap();
        let held = AtomicBool::new(true);
        let load = || {
            std::future::poll_fn(|_| {
                if held.load(SeqCst) { std::task::Poll::Pending } else { std::task::Poll::Ready(2) }
            })
        };
        let (mut ended, mut cancelled) =
            (Box::pin(cache.refresh(&key, load)), Box::pin(cache.refresh(&key, load)));
        assert!((&mut cancelled).now_or_never().is_none());
        if !single_flight {
            assert!((&mut ended).now_or_never().is_none());
        }
        switch.store(method, SeqCst);
        // A second panic in this unwinding would end the process.
        let unwound = catch_unwind(AssertUnwindSafe(|| {
            let _dropped_in_the_unwinding = cancelled;
            std::panic::resume_unwind(Box::new(()));
        }));
        assert!(unwound.is_err());
        held.store(false, SeqCst);
        if !single_flight {
            assert_eq!(ended.now_or_never(), Some(2));
        }
        switch.store(0, SeqCst);
        assert_eq!(cache.stats().loads_in_flight, 0);
        assert_eq!(cache.blocking().get(&key), Some(if single_flight { 1 } else { 2 }));
    }
}
