//! The `memory:` store under threads, and what it frees.

use std::sync::Arc;
use std::time::Duration;

use futures::executor::block_on;
use memo_runtime::store::{self, Bytes, SharedStore};
use memo_runtime::test_util::Scope;

use super::keys;
use crate::support::*;

fn open() -> SharedStore {
    store::open("memory:").unwrap()
}

/// A value that holds a count of `owner` until it is freed.
fn counted(owner: &Arc<[u8]>) -> Bytes {
    Bytes::from_owner(Arc::clone(owner))
}

#[test]
fn threads_lose_no_increment() {
    let store = open();
    on_threads(4, |_| {
        (0..5_000).for_each(|_| _ = block_on(store.increment("n", 1, Some(secs(3600)))).unwrap());
    });
    assert_eq!(block_on(store.increment("n", 0, None)), Ok(20_000));
}

#[test]
fn one_thread_takes_an_expired_key_and_no_sweep_removes_it() {
    let (scope, store) = (Scope::new().enter(), open());
    for _ in 0..1_000 {
        let take = |key: &u8| block_on(store.set_if_absent(&key.to_string(), "x", Some(secs(1))));
        let taken = on_threads(4, |_| (0..8).filter(|key| take(key).unwrap()).count());
        assert_eq!((taken.iter().sum::<usize>(), block_on(keys(&store, "")).len()), (8, 8));
        scope.advance(secs(1));
    }
}

#[test]
fn expired_values_are_freed_without_further_calls() {
    let (store, owner) = (open(), Arc::from([0]));
    on_threads(4, |thread| {
        for key in 0..500 {
            // The later ones outlast the first sweep, which must plan the next.
            let ttl = Some(Duration::from_millis(key + 1));
            block_on(store.set(&format!("{thread}:{key}"), counted(&owner), ttl)).unwrap();
        }
    });
    eventually(|| Arc::strong_count(&owner) == 1);
}

#[test]
fn under_a_tests_clock_any_call_frees_expired_values() {
    let (scope, store, owner) = (Scope::new().enter(), open(), Arc::from([0]));
    block_on(store.set("old", counted(&owner), Some(secs(1)))).unwrap();
    scope.advance(secs(1));
    assert_eq!((block_on(store.has("other")), Arc::strong_count(&owner)), (Ok(false), 1));
}

#[test]
fn a_scan_gives_the_lasting_keys_in_order_while_others_come_and_go() {
    let store = open();
    let lasting: Vec<_> = (0..3_500).map(|key| format!("b:{key:04}")).collect();
    let all = lasting.iter().map(String::as_str).chain(["a", "c"]);
    block_on(store.set_many(all.map(|key| (key, "x")), None)).unwrap();
    block_on(store.set("b:expired", "x", Some(Duration::from_millis(1)))).unwrap();
    std::thread::sleep(Duration::from_millis(2));
    on_threads(3, |thread| {
        for _ in 0..10 {
            if thread == 0 {
                let mut found = block_on(keys(&store, "b:"));
                assert!(found.is_sorted_by(|a, b| a < b));
                found.retain(|key| !key.ends_with('+'));
                assert!(found == lasting);
            } else {
                let passing = || lasting.iter().step_by(7).map(|key| format!("{key}+"));
                block_on(store.set_many(passing().map(|key| (key, "x")), None)).unwrap();
                block_on(store.delete_many(passing())).unwrap();
            }
        }
    });
    assert!(block_on(keys(&store, "b:")) == lasting);
}
