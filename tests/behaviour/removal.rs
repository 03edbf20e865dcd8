//! Promise 6: what leaves is freed, and users' code for that runs outside every lock.

use std::sync::{Arc, Mutex, OnceLock};

use memo_runtime::{Cache, RemovalCause, cached};

use crate::support::*;

#[test]
fn on_remove_is_told_why_each_value_left() {
    let (scope, _) = world();
    let log = Arc::new(Mutex::new(Vec::new()));
    let writer = Arc::clone(&log);
    let builder = Cache::<u8, u8>::builder()
        .ttl("10s")
        .capacity(2)
        .eviction("fifo")
        .tags(|key| [key.to_string()]);
    let cache = builder
        .on_remove(move |&key, &value, cause| writer.lock().unwrap().push((key, value, cause)))
        .build()
        .unwrap();
    let cache_now = cache.blocking();
    let expect = |expected: &[_]| assert_eq!(std::mem::take(&mut *log.lock().unwrap()), expected);

    [(1, 10), (1, 11), (2, 20), (3, 30)]
        .iter()
        .for_each(|(key, value)| cache_now.set(key, *value).unwrap());
    expect(&[(1, 10, RemovalCause::Replaced), (1, 11, RemovalCause::Evicted)]);
    cache_now.invalidate(&2).unwrap();
    memo_runtime::invalidate_tag_blocking("3").unwrap();
    cache_now.set(&4, 40).unwrap();
    cache_now.invalidate_all().unwrap();
    expect(&[2, 3, 4].map(|key| (key, key * 10, RemovalCause::Invalidated)));
    cache_now.set(&5, 50).unwrap();
    scope.advance(secs(11));
    eventually(|| !log.lock().unwrap().is_empty());
    expect(&[(5, 50, RemovalCause::Expired)]);
}

#[test]
fn expired_entries_are_freed_with_no_further_calls() {
    #[cached(ttl = "50ms", stale_if_error = "50ms", negative_ttl = "50ms", capacity = "unbounded")]
    fn hold(id: u64, key: Arc<()>) -> Result<Option<Arc<()>>, ()> {
        Ok(id.is_multiple_of(2).then_some(key))
    }
    let tracked = Arc::new(());
    (0..20_000).for_each(|id| drop(hold(id, Arc::clone(&tracked))));
    eventually(|| Arc::strong_count(&tracked) == 1);
}

#[test]
fn removed_values_are_freed_promptly() {
    let (cache, tracked) =
        (Cache::<u64, Arc<()>>::builder().capacity(5_000).build().unwrap(), Arc::new(()));
    let held = || Arc::strong_count(&tracked) - 1;
    for key in 0..20_010 {
        cache.blocking().set(&key, Arc::clone(&tracked)).unwrap();
        assert!(held() <= 5_000 + 200);
    }
    eventually(|| held() == 5_000);
    cache.blocking().invalidate(&20_009).unwrap();
    eventually(|| held() == 4_999);
    drop(cache);
    eventually(|| held() == 0);
}

#[test]
fn a_value_outlives_its_removal_while_a_reader_is_cloning_it() {
    struct Slow(Arc<std::sync::Barrier>, Arc<()>);
    impl Clone for Slow {
        fn clone(&self) -> Self {
            if std::thread::current().name() == Some("reader") {
                self.0.wait();
                self.0.wait();
            }
            Self(Arc::clone(&self.0), Arc::clone(&self.1))
        }
    }
    without_hanging(|| {
        let (barrier, tracked) = (Arc::new(std::sync::Barrier::new(2)), Arc::new(()));
        let cache = Cache::<u8, Slow>::builder().build().unwrap();
        cache.blocking().set(&1, Slow(Arc::clone(&barrier), Arc::clone(&tracked))).unwrap();
        let shared = cache.clone();
        let reader = std::thread::Builder::new()
            .name("reader".into())
            .spawn(move || shared.blocking().get(&1).is_some());
        barrier.wait();
        cache.blocking().invalidate(&1).unwrap();
        assert_eq!((cache.len(), Arc::strong_count(&tracked)), (0, 2));
        barrier.wait();
        assert!(reader.unwrap().join().unwrap());
        eventually(|| Arc::strong_count(&tracked) == 1);
    });
}

#[test]
fn drop_and_every_callback_may_use_the_cache() {
    static CACHE: OnceLock<Cache<Locks, Locks>> = OnceLock::new();
    fn take_the_lock() {
        thread_local!(static INSIDE: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
        if let Some(cache) = CACHE.get().filter(|_| !INSIDE.replace(true)) {
            cache.blocking().invalidate(&Locks(u64::MAX)).unwrap();
            INSIDE.set(false);
        }
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Locks(u64);
    impl Drop for Locks {
        fn drop(&mut self) {
            take_the_lock();
        }
    }
    fn locking<T>(value: T) -> T {
        take_the_lock();
        value
    }
    without_hanging(|| {
        let builder = Cache::builder()
            .capacity(4)
            .ttl_from(|_| locking(secs(1) / 50))
            .jitter(|| locking(secs(0)));
        let builder = builder
            .weigher(|value: &Locks| locking(value.0))
            .tags(|_| locking(["locks"]))
            .doorkeeper(true);
        let cache =
            CACHE.get_or_init(|| builder.on_remove(|_, _, _| take_the_lock()).build().unwrap());
        let calls = cache.blocking();
        for n in 0..40 {
            calls.get_or_load(&Locks(n % 7), || Locks(n % 6));
            calls.set(&Locks(n % 3), Locks(n % 6)).unwrap();
            calls.refresh(&Locks(9), || (calls.invalidate(&Locks(9)), Locks(1)).1);
        }
        memo_runtime::invalidate_tag_blocking("locks").unwrap();
        calls.set(&Locks(1), Locks(1)).unwrap();
        calls.invalidate_all().unwrap();
        calls.set(&Locks(1), Locks(1)).unwrap();
        eventually(|| cache.is_empty());
    });
}

#[test]
fn a_panic_in_on_remove_or_in_drop_does_not_end_expiry() {
    #[derive(Clone)]
    struct Bomb(Arc<()>);
    impl Drop for Bomb {
        fn drop(&mut self) {
            assert!(
                Arc::strong_count(&self.0) < 295
                    || std::thread::current().name() != Some("memo-housekeeper")
            );
        }
    }
    let cache = Cache::<u64, Bomb>::builder()
        .ttl("1s")
        .on_remove(|&key, _, _| assert_ne!(key, 0))
        .build()
        .unwrap();
    let tracked = Arc::new(());
    (0..300).for_each(|key| cache.blocking().set(&key, Bomb(Arc::clone(&tracked))).unwrap());
    eventually(|| Arc::strong_count(&tracked) == 1);
}

#[test]
fn on_remove_may_ask_for_the_size_while_everything_expires() {
    #[cached(ttl = "1s", capacity = 200_000, eviction = "fifo", on_remove = |id, _, _| assert!(id % 64 > 0 || ids().len() < 200_000), handle = ids)]
    fn id(_n: u64) {}
    let (scope, _) = world();
    (0..100_000).for_each(id);
    scope.advance(secs(2));
    eventually(|| ids().is_empty());
}
