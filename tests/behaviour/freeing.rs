//! Promise 6: slow user code holds up only the value that it has, and an invalidation lets go of the old one.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;

use memo_runtime::{Cache, CacheBuilder, invalidate_tag_blocking};

use crate::support::*;

/// Stops the first thread that passes it, until the test lets that go.
struct Trap {
    is_set: AtomicBool,
    barrier: Barrier,
}

impl Trap {
    fn new() -> Arc<Self> {
        Arc::new(Self { is_set: AtomicBool::new(false), barrier: Barrier::new(2) })
    }

    fn pass(&self) {
        if self.is_set.swap(false, SeqCst) {
            self.barrier.wait();
            self.barrier.wait();
        }
    }

    /// Runs `meanwhile` while `victim` is stopped, on another thread.
    fn catch<T>(&self, victim: impl FnOnce() + Send, meanwhile: impl FnOnce() -> T) -> T {
        self.is_set.store(true, SeqCst);
        thread::scope(|threads| {
            threads.spawn(victim);
            self.barrier.wait();
            (meanwhile(), self.barrier.wait()).0
        })
    }
}

/// Passes a trap when it is cloned. The trap's reference count tells how many are alive.
struct SlowToClone(Arc<Trap>);

impl Clone for SlowToClone {
    fn clone(&self) -> Self {
        self.0.pass();
        Self(Arc::clone(&self.0))
    }
}

type Builder = CacheBuilder<u32, SlowToClone>;

/// How many values are alive after 5,000 have gone through a cache of 100 while `victim` is stuck.
fn alive_beside(
    configure: fn(Builder, Arc<Trap>) -> Builder,
    victim: fn(&Cache<u32, SlowToClone>),
    trap_is_in_clone: bool,
) -> usize {
    let (in_clone, in_listener) = (Trap::new(), Trap::new());
    let cache =
        configure(Cache::builder().capacity(100), Arc::clone(&in_listener)).build().unwrap();
    let load =
        |key| drop(cache.blocking().get_or_load(&key, || SlowToClone(Arc::clone(&in_clone))));
    load(0);
    let trap = if trap_is_in_clone { &in_clone } else { &in_listener };
    trap.catch(|| victim(&cache), || ((1..5_000).for_each(load), Arc::strong_count(&in_clone)).1)
}

#[test]
fn a_slow_listener_holds_up_only_its_own_value() {
    let listening = |builder: CacheBuilder<_, _>, trap: Arc<Trap>| {
        builder.on_remove(move |_, _, _| trap.pass())
    };
    let alive = alive_beside(listening, |cache| cache.blocking().invalidate(&0).unwrap(), false);
    assert!(alive < 200, "{alive}");
}

#[test]
fn a_slow_clone_holds_up_only_its_own_value() {
    let victims: [fn(&Cache<u32, SlowToClone>); 3] = [
        |cache| {
            drop(
                cache.blocking().get_or_load(&0, || -> SlowToClone { unreachable!("it is a hit") }),
            )
        },
        |cache| drop(cache.blocking().get(&0)),
        |cache| drop(cache.iter()),
    ];
    for victim in victims {
        let alive = alive_beside(|builder, _| builder, victim, true);
        assert!(alive < 200, "{alive}");
    }
}

#[test]
fn writers_expire_entries_while_the_housekeeper_is_stuck() {
    let (trap, tracked) = (Trap::new(), Arc::new(()));
    let stuck = Arc::clone(&trap);
    let other = Cache::<u8, u8>::builder()
        .ttl("1ms")
        .on_remove(move |_, _, _| stuck.pass())
        .build()
        .unwrap();
    let cache = Cache::<u64, Arc<()>>::builder().ttl("1ms").capacity("unbounded").build().unwrap();
    let churn = || {
        let mut keys = 0..;
        let mut alive_after_more = || {
            keys.by_ref()
                .take(50)
                .for_each(|key| cache.blocking().set(&key, Arc::clone(&tracked)).unwrap());
            Arc::strong_count(&tracked)
        };
        let mut most = 0;
        // Until the count has gone down, or it is plain that it only grows.
        (0..2_500).any(|_| {
            thread::sleep(secs(1) / 500);
            let alive = alive_after_more();
            most = most.max(alive);
            alive < most / 2
        })
    };
    assert!(trap.catch(|| other.blocking().set(&1, 1).unwrap(), churn));
}

/// A clone does not share the resource, so only the cache's own copy keeps it.
struct Resource(Option<Arc<()>>, AtomicBool);

impl Clone for Resource {
    /// The first clone, which the cache keeps, gets the resource too.
    fn clone(&self) -> Self {
        thread::yield_now();
        Self(self.1.swap(false, SeqCst).then(|| self.0.clone()).flatten(), AtomicBool::new(false))
    }
}

#[test]
fn a_change_returns_once_the_old_value_is_dropped() {
    type Resources = Cache<u8, Resource>;
    let changes: [fn(&Resources); 4] = [
        |cache| cache.blocking().invalidate(&1).unwrap(),
        |cache| cache.blocking().invalidate_all().unwrap(),
        |cache| cache.blocking().set(&1, Resource(None, AtomicBool::new(false))).unwrap(),
        |_| invalidate_tag_blocking("a resource to let go of").unwrap(),
    ];
    let tags = |_: &u8| ["a resource to let go of"];
    let cache: Resources = Cache::builder().tags(tags).on_remove(|_, _, _| ()).build().unwrap();
    let (tracked, stop) = (Arc::new(()), AtomicBool::new(false));
    let kept = thread::scope(|threads| {
        threads.spawn(|| {
            while !stop.load(SeqCst) {
                drop(cache.blocking().get(&1));
            }
        });
        let is_kept = |change: &&fn(&Resources)| {
            cache
                .blocking()
                .set(&1, Resource(Some(Arc::clone(&tracked)), AtomicBool::new(true)))
                .unwrap();
            let was_cached = Arc::strong_count(&tracked) == 2;
            thread::sleep(secs(1) / 5_000);
            change(&cache);
            !was_cached || Arc::strong_count(&tracked) > 1
        };
        (changes.iter().cycle().take(200).filter(is_kept).count(), stop.store(true, SeqCst)).0
    });
    assert_eq!(kept, 0);
}

#[test]
fn an_invalidation_also_drops_a_value_that_was_evicted_just_before() {
    type Tracked = Cache<u32, Arc<()>>;
    let changes: [fn(&Tracked); 3] = [
        |cache| cache.blocking().invalidate(&0).unwrap(),
        |cache| cache.blocking().invalidate_all().unwrap(),
        |_| invalidate_tag_blocking("just evicted: 0").unwrap(),
    ];
    for change in changes {
        let tags = |key: &u32| [format!("just evicted: {key}")];
        let cache = Cache::builder().capacity(1_000).eviction("fifo").tags(tags).build().unwrap();
        let (tracked, other) = (Arc::new(()), Arc::new(()));
        cache.blocking().set(&0, Arc::clone(&tracked)).unwrap();
        (1..=1_000).for_each(|key| drop(cache.blocking().get_or_load(&key, || Arc::clone(&other))));
        change(&cache);
        assert_eq!(Arc::strong_count(&tracked), 1);
    }
}

#[test]
fn a_listener_that_stores_does_not_start_a_sweep_inside_a_late_one() {
    static DEPTH: AtomicUsize = AtomicUsize::new(0);
    static DEEPEST: AtomicUsize = AtomicUsize::new(0);
    static HEARD: AtomicUsize = AtomicUsize::new(0);
    static FILLED: AtomicBool = AtomicBool::new(false);
    fn listen(key: u32) {
        DEEPEST.fetch_max(DEPTH.fetch_add(1, SeqCst) + 1, SeqCst);
        if HEARD.load(SeqCst) == 0 {
            eventually(|| FILLED.load(SeqCst));
            thread::sleep(secs(13) / 10);
        }
        HEARD.fetch_add(1, SeqCst);
        assert!(key >= 1_000 || number(key + 1_000) >= 1_000);
        DEPTH.fetch_sub(1, SeqCst);
    }
    #[memo_runtime::cached(ttl = "200ms", capacity = 4_000, on_remove = |&key, _, _| listen(key))]
    fn number(n: u32) -> u32 {
        n
    }
    (0..1_000).for_each(|n| _ = number(n));
    FILLED.store(true, SeqCst);
    eventually(|| HEARD.load(SeqCst) >= 1_000);
    assert_eq!(DEEPEST.load(SeqCst), 1);
}

#[test]
fn iteration_sees_a_value_that_is_replaced_on_the_way() {
    let trap = Trap::new();
    let cache = Cache::<u32, SlowToClone>::builder().capacity(100).build().unwrap();
    let set = |key| cache.blocking().set(&key, SlowToClone(Arc::clone(&trap))).unwrap();
    (0..10).for_each(set);
    let mut keys = Vec::new();
    trap.catch(|| keys.extend(cache.iter().map(|(key, _)| key)), || (1..10).for_each(set));
    keys.sort_unstable();
    assert_eq!(keys, Vec::from_iter(0..10));
}
