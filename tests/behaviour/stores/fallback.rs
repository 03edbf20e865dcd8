//! `local_fallback`: this process's last copy, for when the store and the origin both fail.

use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::test_util::ScopeGuard;
use memo_runtime::{ErrorKind, cached, invalidate_tag};

use crate::fronts::*;
use crate::support::*;

const DOWN: Option<Fault> = Some(Fault::Fail(ErrorKind::Unavailable));

fn falling_back(builder: Builder) -> Builder {
    builder.ttl("100s").stale_if_error("200s").local_fallback(true).tags(|_| ["all"])
}

/// With local copies that are trusted for a while, and with none that is.
fn fallback_fronts() -> impl Iterator<Item = (ScopeGuard, Front)> {
    let configures: [Configure; 2] =
        [falling_back, |builder| falling_back(builder).local_ttl("0s")];
    configures.into_iter().flat_map(stored_fronts)
}

fn mock(front: &Front) -> &Mock {
    front.mock.as_ref().unwrap()
}

fn break_both(front: &Front) {
    mock(front).always(DOWN);
    front.origin.replies(Reply::Down);
}

#[tokio::test(start_paused = true)]
async fn without_the_option_an_untrusted_copy_is_never_served() {
    for (_scope, front) in stored_fronts(|builder| falling_back(builder).local_fallback(false)) {
        front.fill(1).await.unwrap();
        break_both(&front);
        pass(11).await;
        assert_eq!(front.row(1).await, Err(Failure::Down(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn the_last_copy_is_served_until_the_stale_window_of_its_load_ends() {
    for (_scope, front) in fallback_fronts() {
        let reader = front.peer();
        front.fill(1).await.unwrap();
        pass(50).await;
        assert_eq!(reader.row(1).await, Ok(Some(1)));
        break_both(&front);
        for seconds in [20, 100, 129] {
            pass(seconds).await;
            assert_eq!((front.row(1).await, reader.row(1).await), (Ok(Some(1)), Ok(Some(1))));
        }
        pass(1).await;
        assert!(front.row(1).await.is_err() && reader.row(1).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_and_timed_out_loads_get_the_last_copy() {
    for (_scope, front) in stored_fronts(|builder| falling_back(builder).load_timeout("2s")) {
        front.fill(1).await.unwrap();
        mock(&front).always(DOWN);
        pass(150).await;
        let calls = front.start([1; 3]).await;
        pass(3).await;
        assert_eq!((answers(calls).await, front.origin.loads()), (vec![Ok(Some(1)); 3], 2));
    }
}

#[tokio::test(start_paused = true)]
async fn a_working_origin_comes_before_the_last_copy_and_replaces_it() {
    for (_scope, front) in fallback_fronts() {
        for id in [1, 2] {
            front.fill(id).await.unwrap();
        }
        mock(&front).always(DOWN);
        pass(11).await;
        assert_eq!((front.cache.get(&1).await, front.cache.iter().count()), (None, 0));
        assert_eq!(front.fill(1).await, Ok(Some(3)));
        front.origin.replies(Reply::Absent);
        assert_eq!(front.row(2).await, Ok(None));
        break_both(&front);
        pass(11).await;
        assert_eq!(front.row(1).await, Ok(Some(3)));
        assert!(front.row(2).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_that_was_heard_takes_the_last_copy() {
    for how in ["key", "all", "tag", "set"] {
        for (_scope, front) in fallback_fronts() {
            let other = front.peer();
            front.fill(1).await.unwrap();
            pass(11).await;
            match how {
                "key" => other.cache.invalidate(&1).await,
                "all" => other.cache.invalidate_all().await,
                "tag" => invalidate_tag("all").await,
                _ => other.cache.set(&1, Ok(7)).await,
            }
            .unwrap();
            break_both(&front);
            assert_eq!(front.row(1).await, Err(Failure::Down(2)), "{how}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_here_takes_the_last_copy_although_it_fails() {
    for (_scope, front) in fallback_fronts() {
        front.fill(1).await.unwrap();
        break_both(&front);
        assert!(front.cache.invalidate(&1).await.is_err());
        assert_eq!(front.row(1).await, Err(Failure::Down(2)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_gap_in_the_bus_ends_the_trust_in_a_copy_and_keeps_it_as_the_last() {
    for (_scope, front) in stored_fronts(falling_back) {
        let other = front.peer();
        for id in [1, 2] {
            front.fill(id).await.unwrap();
        }
        mock(&front).set_bus(false);
        eventually(|| front.cache.iter().count() == 0);
        other.cache.invalidate(&2).await.unwrap();
        front.origin.replies(Reply::Down);
        assert_eq!(front.row(2).await, Err(Failure::Down(3)), "the store knows better");
        break_both(&front);
        assert_eq!(front.row(1).await, Ok(Some(1)));
        assert!(front.row(2).await.is_err(), "what the store has told is not forgotten");
    }
}

#[tokio::test(start_paused = true)]
async fn set_takes_the_last_copy_and_its_value_becomes_one_when_it_is_read() {
    for (_scope, front) in fallback_fronts() {
        front.fill(1).await.unwrap();
        front.cache.set(&1, Ok(7)).await.unwrap();
        front.cache.set_with_ttl(&2, Ok(8), "10s").await.unwrap();
        assert_eq!(front.row(2).await, Ok(Some(8)));
        break_both(&front);
        pass(209).await;
        assert_ne!(front.row(1).await, Ok(Some(1)));
        assert_eq!(front.row(2).await, Ok(Some(8)));
        pass(1).await;
        assert!(front.row(2).await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_leaves_a_last_copy_unless_it_finds_the_row_gone() {
    for reply in [Reply::Value, Reply::Absent] {
        for (_scope, front) in stored_fronts(|builder| falling_back(builder).refresh_ahead(0.5)) {
            front.fill(1).await.unwrap();
            pass(60).await;
            assert_eq!(front.row(1).await, Ok(Some(1)));
            front.origin.release(2, reply).await;
            break_both(&front);
            pass(11).await;
            assert_eq!(front.row(1).await.is_ok(), reply == Reply::Value);
        }
    }
}

#[test]
fn a_sync_function_falls_back_and_a_forced_refresh_does_not() {
    thread_local!(static MOCK: Mock = Mock::new());
    #[cached(
        store = SharedStore::new(MOCK.with(Mock::clone)),
        ttl = "1m",
        stale_if_error = "1h",
        local_fallback,
        key = (),
        handle = rows
    )]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (scope, origin) = world();
    row(&origin).unwrap();
    MOCK.with(|mock| mock.always(DOWN));
    origin.replies(Reply::Down);
    scope.advance(secs(600));
    assert_eq!(row(&origin), Ok(Some(1)));
    assert_eq!(rows().refresh(|| row(&origin)), Err(Failure::Down(3)));
    scope.advance(secs(600));
    assert_eq!(row(&origin), Ok(Some(1)));
}
