//! Records in memory, under threads and on the system's clock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use memo_runtime::test_util::Scope;
use memo_runtime::{Once, OnceError, OnceState};

use crate::support::*;

fn record<V: Clone + Send + Sync + 'static>(
    once: &Once<u64, (), V>,
    key: u64,
    value: V,
) -> Result<V, OnceError> {
    once.run_blocking(key, (), || Ok(value))
}

#[test]
fn threads_that_race_for_a_key_run_its_body_once() {
    let once: Once<u64, (), u64> = Once::builder().capacity("unbounded").build().unwrap();
    let runs = AtomicU64::new(0);
    let run = |key| once.run_blocking(key, (), || Ok::<_, OnceError>(runs.fetch_add(1, Relaxed)));
    let answers = on_threads(4, |_| (0..20_000).map(run).collect::<Vec<_>>());
    assert_eq!(runs.into_inner(), 20_000);
    assert!(answers.iter().all(|own| *own == answers[0]));
}

#[test]
fn threads_that_race_for_the_last_room_never_pass_the_capacity_or_lose_any() {
    let once: Once<u64, (), ()> = Once::builder().capacity(2).build().unwrap();
    let held = AtomicU64::new(0);
    on_threads(4, |thread| {
        for _ in 0..20_000 {
            if record(&once, thread, ()).is_ok() {
                assert!(held.fetch_add(1, Relaxed) < 2);
                held.fetch_sub(1, Relaxed);
                assert_eq!(block_on(once.clear(&thread)), Ok(true));
            }
        }
    });
    assert_eq!([1, 2, 3].map(|key| record(&once, key, ())), [Ok(()), Ok(()), Err(OnceError::Full)]);
}

#[test]
fn expired_records_make_room_for_all_threads_at_once() {
    let scope = Scope::new().enter();
    let once: Once<u64, (), ()> = Once::builder().ttl("1h").capacity(200).build().unwrap();
    for round in 0..50 {
        let admitted = on_threads(4, |thread| {
            let keys = (0..60).map(|key| round * 1_000 + thread * 100 + key);
            keys.filter(|&key| record(&once, key, ()).is_ok()).count()
        });
        assert_eq!(admitted.iter().sum::<usize>(), 200);
        scope.advance(secs(3600));
    }
}

#[test]
fn an_expired_record_makes_room_before_the_housekeeper_comes() {
    let once: Once<u64, (), ()> = Once::builder().ttl("1ms").capacity(4).build().unwrap();
    // Each thread's last record has expired by its next call, so there is always room for it.
    on_threads(4, |thread| {
        for key in 0..100 {
            assert_eq!(record(&once, thread * 1_000 + key, ()), Ok(()));
            std::thread::sleep(Duration::from_millis(2));
        }
    });
}

#[test]
fn a_sweep_spares_the_record_that_replaced_an_expired_one() {
    let scope = Scope::new().enter();
    let once: Once<u64, (), ()> = Once::builder().ttl("1h").build().unwrap();
    for _ in 0..1_000 {
        let runs = AtomicU64::new(0);
        let body = || {
            runs.fetch_add(1, Relaxed);
            Ok::<_, OnceError>(())
        };
        on_threads(4, |_| (0..8).for_each(|key| once.run_blocking(key, (), body).unwrap()));
        assert_eq!(runs.into_inner(), 8);
        scope.advance(secs(3600));
    }
}

#[test]
fn expired_records_are_freed_without_further_calls() {
    let once = Once::builder().ttl("50ms").build().unwrap();
    let value = Arc::new(());
    on_threads(4, |thread| {
        (0..500).for_each(|key| drop(record(&once, thread * 1_000 + key, value.clone()).unwrap()));
    });
    eventually(|| Arc::strong_count(&value) == 1);
}

#[test]
fn a_values_clone_and_drop_may_use_the_same_records() {
    static ONCE: OnceLock<Once<u64, (), Meddler>> = OnceLock::new();

    /// Writes to each shard of the map, which would hang if one were locked.
    fn meddle() {
        (100..300).for_each(|key| drop(ONCE.get().unwrap().clear(&key).now_or_never()));
    }
    struct Meddler;
    impl Clone for Meddler {
        fn clone(&self) -> Self {
            meddle();
            Self
        }
    }
    impl Drop for Meddler {
        fn drop(&mut self) {
            meddle();
        }
    }

    without_hanging(|| {
        let scope = Scope::new().enter();
        let once = ONCE.get_or_init(|| Once::builder().ttl("1h").build().unwrap());
        assert!([1, 1, 2].into_iter().all(|key| record(once, key, Meddler).is_ok()));
        assert!(matches!(block_on(once.state(&1)), Ok(OnceState::Done(_))));
        assert_eq!(block_on(once.clear(&1)), Ok(true));
        scope.advance(secs(3600));
        assert!(matches!(block_on(once.state(&2)), Ok(OnceState::Unused)));
    });
}
