//! A sync call that is woken goes on, and an async invalidation leaves its thread to other tasks.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::BoxFuture;
use memo_runtime::store::{Bytes, Mock, Options, SharedStore, Store};
use memo_runtime::{Cache, Error, invalidate_tag};

use crate::support::{secs, without_hanging, world};

/// A store whose reads are woken, and then park their thread, as a channel or an executor does.
struct Parking(Mock);

impl Store for Parking {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        for _ in 0..3 {
            std::future::poll_fn(|cx| {
                cx.waker().wake_by_ref();
                Poll::Ready(())
            })
            .await;
            thread::park_timeout(Duration::ZERO);
            futures::pending!();
        }
        self.0.get(key).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.0.set(key, value, ttl).await
    }

    async fn swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.0.swap(key, old, new, ttl).await
    }
}

#[test]
fn a_sync_call_goes_on_although_other_code_has_parked_its_thread() {
    without_hanging(|| {
        let options = Options::default().timeout(secs(600));
        let store = SharedStore::with_options(Parking(Mock::new()), options);
        let cache: Cache<u8, u8> = Cache::builder().name("parked").store(store).build().unwrap();
        assert_eq!(cache.blocking().get(&1), None);
    });
}

/// Once it is armed, its next clone meets the test at the barrier twice.
struct SlowToClone(Arc<(AtomicBool, Barrier)>);

impl Clone for SlowToClone {
    fn clone(&self) -> Self {
        let (is_armed, barrier) = &*self.0;
        if is_armed.swap(false, SeqCst) {
            barrier.wait();
            barrier.wait();
        }
        Self(Arc::clone(&self.0))
    }
}

#[test]
fn an_async_invalidation_waits_for_a_slow_clone_without_blocking_its_thread() {
    type Change = for<'a> fn(&'a Cache<u8, u8>) -> BoxFuture<'a, Result<(), Error>>;
    let changes: [Change; 4] = [
        |inner| inner.invalidate(&1).boxed(),
        |inner| inner.set(&1, 2).boxed(),
        |inner| inner.invalidate_all().boxed(),
        |_| invalidate_tag("inner").boxed(),
    ];
    for (case, change) in changes.into_iter().enumerate() {
        let _scope = world();
        let inner: Cache<u8, u8> = Cache::builder().tags(|_| ["inner"]).build().unwrap();
        let outer: Cache<u8, SlowToClone> = Cache::builder().follow(true).build().unwrap();
        let trap = Arc::new((AtomicBool::new(false), Barrier::new(2)));
        outer.blocking().get_or_load(&1, || {
            inner.blocking().get_or_load(&1, || 1);
            SlowToClone(Arc::clone(&trap))
        });
        assert_yields(&outer, &trap, change(&inner), case);
    }
    for case in [4, 5] {
        let cache: Cache<u8, SlowToClone> = Cache::builder().build().unwrap();
        let trap = Arc::new((AtomicBool::new(false), Barrier::new(2)));
        cache.blocking().set(&1, SlowToClone(Arc::clone(&trap))).unwrap();
        let change =
            if case == 4 { cache.invalidate(&1).boxed() } else { cache.invalidate_all().boxed() };
        assert_yields(&cache, &trap, change, case);
    }
}

/// Polls `change` while another thread clones the cache's value, and finishes it afterwards.
fn assert_yields(
    cache: &Cache<u8, SlowToClone>,
    trap: &Arc<(AtomicBool, Barrier)>,
    mut change: BoxFuture<'_, Result<(), Error>>,
    case: usize,
) {
    trap.0.store(true, SeqCst);
    let early = thread::scope(|threads| {
        threads.spawn(|| drop(cache.blocking().get(&1)));
        trap.1.wait();
        ((&mut change).now_or_never(), trap.1.wait()).0
    });
    assert_eq!(early, None, "case {case}");
    assert_eq!((block_on(change), Arc::strong_count(trap)), (Ok(()), 1), "case {case}");
}
