//! Functions that could be taken for each other in a store, and calls that could wait for themselves.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{LazyLock, mpsc};
use std::time::Duration;

use memo_runtime::store::{self, Fault};
use memo_runtime::{ErrorKind, cached};

use super::*;

trait Describe {
    fn describe(id: u8) -> String;
}

mod elsewhere {
    use super::*;

    static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open("memory:").unwrap());

    impl<T: 'static> Describe for T {
        #[cached(name = "describe", store = STORE)]
        fn describe(_id: u8) -> String {
            std::any::type_name::<T>().to_owned()
        }
    }
}

#[test]
fn a_named_method_of_a_blanket_impl_keeps_its_types_apart() {
    assert_eq!([u8::describe(1), bool::describe(1)], ["u8", "bool"]);
}

#[test]
#[should_panic(expected = "pass a named function in place of a closure")]
fn instantiations_that_a_store_cannot_tell_apart_are_refused() {
    #[cached(store = store::open("memory:"), skip(f))]
    fn apply(f: impl Fn() -> u8) -> u8 {
        f()
    }
    assert_eq!([apply(|| 1), apply(|| 2)], [1, 2]);
}

#[test]
fn functions_with_one_path_are_refused_only_in_one_place() {
    static STORE: LazyLock<SharedStore> = LazyLock::new(|| store::open("memory:").unwrap());
    macro_rules! twin {
        ($version:literal, $value:literal) => {{
            #[cached(store = STORE, version = $version)]
            fn twin() -> u8 {
                $value
            }
            std::panic::catch_unwind(twin).ok()
        }};
    }
    assert_eq!([twin!(1, 10), twin!(2, 20), twin!(1, 30)], [Some(10), Some(20), None]);
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_comes_round_to_its_key_does_not_wait_for_a_call_that_waits_for_it() {
    #[cached(store = store::open("memory:"), ttl = "100s", refresh_ahead = 0.5, skip(origin))]
    async fn row(origin: Origin) -> Row {
        match origin.load().await {
            Ok(Some(2)) => Box::pin(row(origin)).await,
            other => other,
        }
    }
    let (scope, origin) = world();
    assert_eq!(start(row(origin.clone())).await.0.await.unwrap(), Ok(Some(1)));
    scope.advance(secs(60));
    origin.replies(Reply::Hold);
    assert_eq!(start(row(origin.clone())).await.answer().await, Ok(Some(1)));
    scope.advance(secs(60));
    let late = start(row(origin.clone())).await;
    origin.replies(Reply::Value);
    origin.release(2, Reply::Value).await;
    polled().await;
    assert!(late.answer().await.is_ok());
}

/// Waiting for its own lease would end in 30 seconds, with this many requests.
const POLLING: u64 = 100;

#[test]
fn a_refresh_or_a_batch_that_comes_round_to_its_own_key_does_not_poll_for_it() {
    static MOCK: LazyLock<Mock> = LazyLock::new(Mock::new);
    static AGAIN: AtomicBool = AtomicBool::new(false);
    #[cached(store = SharedStore::new(MOCK.clone()), ttl = "100s", refresh_ahead = 0.5, skip(scope))]
    fn again(scope: &memo_runtime::test_util::Scope) -> u8 {
        if !AGAIN.swap(false, SeqCst) {
            return 0;
        }
        scope.advance(secs(60));
        again(scope) + 1
    }
    #[cached(store = SharedStore::new(MOCK.clone()), batch = ids, skip(depth))]
    fn chain(ids: &[u8], depth: u8) -> HashMap<u8, u8> {
        match depth {
            0 => drop(chain(&[1, 2], 1)),
            1 => drop(chain(ids, 2)),
            _ => {}
        }
        ids.iter().map(|&id| (id, id)).collect()
    }
    let (scope, _) = world();
    assert_eq!(again(&scope), 0);
    scope.advance(secs(60));
    AGAIN.store(true, SeqCst);
    assert_eq!((again(&scope), chain(&[1], 0).len()), (1, 1));
    assert!(MOCK.round_trips() < POLLING);
}

#[test]
fn on_remove_may_wait_for_another_process_on_the_housekeepers_thread() {
    let mock = Mock::new();
    let [here, there] = [(); 2].map(|()| {
        Cache::<u8, u8>::builder().name("n").store(SharedStore::new(mock.clone())).build().unwrap()
    });
    let (sender, heard) = mpsc::channel();
    let hook = move |_: &u8, _: &u8, _| _ = sender.send(here.blocking().get_or_load(&1, || 0));
    let expiring: Cache<u8, u8> = Cache::builder().ttl("1ms").on_remove(hook).build().unwrap();
    there.blocking().get_or_load(&1, || {
        let before = mock.round_trips();
        expiring.blocking().set(&1, 1).unwrap();
        eventually(|| mock.round_trips() > before);
        7
    });
    assert_eq!(heard.recv_timeout(secs(30)), Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_late_call_does_not_join_a_load_that_the_store_cannot_vouch_for() {
    let (_scope, origin) = held_world();
    let (mock, [a, b]) = fleet(&origin, no_copies);
    mock.set_bus(false);
    mock.next([Some(Fault::Fail(ErrorKind::Unavailable))]);
    let early = start(a.row(1)).await;
    b.cache.invalidate(&1).await.unwrap();
    let late = start(a.row(1)).await;
    origin.replies(Reply::Value);
    origin.release(1, Reply::Value).await;
    assert_eq!((early.answer().await, late.answer().await), (Ok(Some(1)), Ok(Some(2))));
}

#[tokio::test(start_paused = true)]
async fn a_value_that_expires_during_its_write_goes_to_no_later_call() {
    let configures: [Configure; 2] = [
        |builder| builder.ttl("100ms"),
        |builder| builder.ttl_from(|_| Duration::from_millis(100)),
    ];
    for configure in configures {
        let (_scope, origin) = world();
        let (mock, [a]) = fleet(&origin, configure);
        mock.next([None, Some(Fault::Delay(Duration::from_millis(800)))]);
        let early = tokio::spawn(a.row(1));
        while origin.loads() == 0 {
            idle().await;
        }
        tokio::time::sleep(Duration::from_millis(600)).await;
        assert_eq!((a.row(1).await, early.await.unwrap()), (Ok(Some(2)), Ok(Some(1))));
    }
}
