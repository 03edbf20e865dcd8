//! Promises 3 and 4 over thousands of seeded schedules of the real engine.
//!
//! In this crate's unit tests every lock and atomic of the protocol is shuttle's, and so is a
//! point where another thread may run. Shuttle's atomics are sequentially consistent, so
//! these tests check the protocol and not the choice of memory orderings.

mod graphs;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use shuttle::future::{JoinHandle, block_on, yield_now};
use shuttle::rand::{Rng, thread_rng};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::api::cache::Cache;
use crate::api::cache::builder::CacheBuilder;
use crate::api::invalidate::invalidate_tag;
use crate::api::test_util::Scope;
use crate::rt::housekeeper::Job;

const SCHEDULES: usize = 250;
const TTL: Duration = Duration::from_secs(10);

fn explore(test: impl Fn() + Clone + Send + Sync + 'static) {
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    config.failure_persistence = shuttle::FailurePersistence::None;
    shuttle::Runner::new(RandomScheduler::new_from_seed(1, SCHEDULES), config.clone())
        .run(test.clone());
    shuttle::Runner::new(PctScheduler::new_from_seed(1, 4, SCHEDULES), config).run(test);
}

type Builder = CacheBuilder<u8, u64, ()>;

/// A cache of a database that holds one number, its version.
struct World {
    scope: Scope,
    cache: Cache<u8, u64, ()>,
    version: AtomicU64,
    /// No call that starts now may get an older version than this.
    floor: AtomicU64,
    loads: AtomicU64,
    /// A plain atomic, as it is changed during a panic.
    running: std::sync::atomic::AtomicU64,
    /// Whether nothing revokes claims, so that two loads must never overlap.
    exclusive: bool,
    is_tagged: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Caller {
    Plain,
    /// Its load borrows, so it is never spawned.
    Inline,
    Blocking,
    Batch,
    Forced,
    Cancelled,
    Fails,
    Panics,
}

#[derive(Debug, Clone, Copy)]
enum Change {
    Invalidate,
    InvalidateAll,
    InvalidateTag,
    Set,
}

impl World {
    fn new(exclusive: bool, configure: fn(Builder) -> Builder) -> Arc<Self> {
        let scope = Scope::new().enter();
        // A miss without tags takes a path of its own, so half of the schedules have none.
        let (builder, is_tagged) = (Cache::builder().ttl(TTL), thread_rng().gen_bool(0.5));
        let builder = if is_tagged { builder.tags(|_| ["tag"]) } else { builder };
        let cache = configure(builder).build().unwrap();
        let [version, floor, loads] = [0; 3].map(AtomicU64::new);
        Arc::new(Self {
            scope: Scope::clone(&scope),
            cache,
            version,
            floor,
            loads,
            running: 0.into(),
            exclusive,
            is_tagged,
        })
    }

    async fn load(self: Arc<Self>, caller: Caller) -> Result<u64, ()> {
        struct Running(Arc<World>);
        impl Drop for Running {
            fn drop(&mut self) {
                self.0.running.fetch_sub(1, SeqCst);
            }
        }
        let others = self.running.fetch_add(1, SeqCst);
        let running = Running(self);
        if running.0.exclusive && others > 0 {
            // Not a panic, which the engine would take for the body's own.
            running.0.loads.store(u64::MAX / 2, SeqCst);
        }
        running.0.loads.fetch_add(1, SeqCst);
        let version = running.0.version.load(SeqCst);
        yield_now().await;
        match caller {
            Caller::Fails => Err(()),
            Caller::Panics => resume_unwind(Box::new(())),
            _ => Ok(version),
        }
    }

    async fn call(self: Arc<Self>, caller: Caller) {
        let (floor, cache) = (self.floor.load(SeqCst), &self.cache);
        let load = || Arc::clone(&self).load(caller);
        let answer = match caller {
            Caller::Plain | Caller::Fails => Some(cache.get_or_spawn(&0, load).await),
            Caller::Inline => Some(cache.get_or_load(&0, load).await),
            Caller::Blocking => {
                Some(cache.blocking().get_or_load(&0, || crate::rt::executor::block_on(load())))
            }
            Caller::Forced => Some(cache.refresh(&0, load).await),
            Caller::Cancelled => cache.get_or_spawn(&0, load).now_or_never(),
            Caller::Panics => {
                AssertUnwindSafe(cache.get_or_load(&0, load)).catch_unwind().await.ok()
            }
            Caller::Batch => {
                let many = |_| load().map(|loaded| Ok(BTreeMap::from([(0, loaded?)])));
                Some(cache.get_or_spawn_many([0], many).await.map(|values| values[&0]))
            }
        };
        match answer {
            Some(Ok(version)) => {
                assert!(version >= floor, "{caller:?} got version {version} after {floor}")
            }
            _ => assert!(matches!(caller, Caller::Cancelled | Caller::Fails | Caller::Panics)),
        }
    }

    async fn change(self: Arc<Self>, change: Change) {
        let version = self.version.fetch_add(1, SeqCst) + 1;
        match change {
            Change::Invalidate => self.cache.invalidate(&0).await,
            Change::InvalidateTag if self.is_tagged => invalidate_tag("tag").await,
            Change::InvalidateAll | Change::InvalidateTag => self.cache.invalidate_all().await,
            Change::Set => self.cache.set(&0, Ok(version)).await,
        }
        .unwrap();
        self.floor.store(version, SeqCst);
        self.call(Caller::Plain).await;
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        shuttle::future::spawn(self.scope.run(task))
    }

    /// Runs the callers and the change together, and checks what they leave behind.
    fn race(self: &Arc<Self>, callers: &[Caller], change: Option<Change>) {
        let mut tasks: Vec<_> =
            callers.iter().map(|&caller| self.spawn(Arc::clone(self).call(caller))).collect();
        tasks.extend(change.map(|change| self.spawn(Arc::clone(self).change(change))));
        tasks.into_iter().for_each(|task| block_on(task).unwrap());
        for _ in 0..2 {
            while self.cache.stats().loads_in_flight > 0 {
                shuttle::thread::yield_now();
            }
            assert!(
                block_on(self.cache.get(&0))
                    .is_none_or(|version| version >= self.floor.load(SeqCst))
            );
            block_on(self.spawn(Arc::clone(self).call(Caller::Inline))).unwrap();
        }
        assert!(self.loads.load(SeqCst) < u64::MAX / 2, "two loads of one key overlapped");
    }

    /// Leaves a value that has just expired.
    fn with_stale_value(self: Arc<Self>) -> Arc<Self> {
        block_on(self.cache.set(&0, Ok(0))).unwrap();
        self.scope.advance(TTL);
        self
    }
}

fn stale(builder: Builder) -> Builder {
    builder.stale_while_revalidate("forever").retry_after("0s")
}

fn under_each_change(world: fn() -> Arc<World>, callers: &'static [Caller]) {
    for change in [Change::Invalidate, Change::InvalidateAll, Change::InvalidateTag, Change::Set] {
        explore(move || world().race(callers, Some(change)));
    }
}

#[test]
fn callers_of_every_front_make_one_load() {
    for configure in [std::convert::identity, |builder: Builder| builder.detach(true)] {
        explore(move || {
            let world = World::new(true, configure);
            world.race(&[Caller::Plain, Caller::Inline, Caller::Blocking, Caller::Batch], None);
            assert_eq!(world.loads.load(SeqCst), 1);
        });
    }
}

#[test]
fn stale_hits_make_one_refresh() {
    explore(|| {
        let world = World::new(true, stale).with_stale_value();
        world.race(&[Caller::Plain, Caller::Plain, Caller::Inline, Caller::Batch], None);
        assert_eq!((world.loads.load(SeqCst), world.cache.stats().refreshes), (1, 1));
    });
}

#[test]
fn a_leader_that_is_cancelled_fails_or_panics_strands_nobody() {
    for fate in [Caller::Cancelled, Caller::Fails, Caller::Panics] {
        explore(move || {
            World::new(true, |builder| builder)
                .race(&[Caller::Cancelled, fate, Caller::Plain, Caller::Blocking], None)
        });
        explore(move || {
            let world = World::new(true, stale).with_stale_value();
            world.race(&[fate, Caller::Cancelled, Caller::Inline], None);
            assert!(
                world.cache.stats().stale_hits < world.cache.stats().hits,
                "it was refreshed in the end"
            );
        });
    }
}

#[test]
fn a_change_wins_over_loads() {
    under_each_change(
        || World::new(false, |builder| builder),
        &[Caller::Plain, Caller::Blocking, Caller::Batch],
    );
}

#[test]
fn a_change_wins_over_takeovers() {
    under_each_change(
        || World::new(false, |builder| builder),
        &[Caller::Cancelled, Caller::Panics, Caller::Plain],
    );
}

#[test]
fn a_change_wins_over_refreshes_and_stale_values() {
    under_each_change(
        || World::new(false, stale).with_stale_value(),
        &[Caller::Plain, Caller::Inline, Caller::Forced],
    );
}

#[test]
fn a_change_wins_over_a_fallback_on_error() {
    under_each_change(
        || World::new(false, |builder| builder.stale_if_error("forever")).with_stale_value(),
        &[Caller::Fails, Caller::Fails],
    );
}

#[test]
fn a_change_wins_over_detached_and_parallel_loads() {
    under_each_change(
        || World::new(false, |builder| builder.detach(true)),
        &[Caller::Cancelled, Caller::Plain],
    );
    under_each_change(
        || World::new(false, |builder| builder.single_flight(false)),
        &[Caller::Plain, Caller::Inline],
    );
}

#[test]
fn a_tag_wins_in_a_cache_that_loads_from_another() {
    explore(|| {
        let outer = World::new(false, |builder| builder.tags(|_| ["tag"]));
        let _scope = outer.scope.enter();
        let inner: Cache<u8, u64, ()> = Cache::builder().tags(|_| ["tag"]).build().unwrap();
        block_on(outer.cache.set(&0, Ok(0))).unwrap();
        block_on(inner.set(&0, Ok(0))).unwrap();
        let call = {
            let world = Arc::clone(&outer);
            async move || {
                let floor = world.floor.load(SeqCst);
                let through = || inner.get_or_load(&0, || Arc::clone(&world).load(Caller::Plain));
                assert!(world.cache.get_or_load(&0, through).await >= Ok(floor));
            }
        };
        let tasks =
            [call.clone(), call.clone()].map(|call| outer.spawn(async move { call().await }));
        outer.version.store(1, SeqCst);
        block_on(invalidate_tag("tag")).unwrap();
        outer.floor.store(1, SeqCst);
        block_on(call());
        tasks.into_iter().for_each(|task| block_on(task).unwrap());
    });
}

/// Tells a reader that is cloning it whether it was dropped meanwhile.
struct Canary(Arc<AtomicBool>);

impl Clone for Canary {
    fn clone(&self) -> Self {
        let dropped = Arc::clone(&self.0);
        assert!(
            !dropped.load(SeqCst) && !dropped.load(SeqCst),
            "a value was dropped under its reader"
        );
        Self(Arc::default())
    }
}

impl Drop for Canary {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn nothing_is_freed_under_a_reader_or_lost_while_the_table_grows() {
    explore(|| {
        let scope = Scope::new().enter();
        let cache: Cache<u8, Canary> =
            Cache::builder().ttl(TTL).capacity(7).eviction("fifo").build().unwrap();
        let set = |key| cache.blocking().set(&key, Canary(Arc::default())).unwrap();
        (0..4).for_each(set);
        let readers = [0, 1].map(|key| {
            let cache = cache.clone();
            shuttle::thread::spawn(move || {
                // The clock moves on only after the first reader has ended.
                assert!(key == 1 || cache.blocking().get(&3).is_some());
                (0..3).for_each(|_| drop(cache.blocking().get(&key)));
            })
        });
        [0, 3, 4, 5, 6, 7].into_iter().for_each(set);
        cache.blocking().invalidate(&1).unwrap();
        let [first, second] = readers;
        first.join().unwrap();
        scope.advance(TTL * 2);
        cache.engine.run();
        second.join().unwrap();
        assert!(cache.is_empty());
    });
}
