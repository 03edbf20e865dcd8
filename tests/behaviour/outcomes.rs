//! What is cached for each return type, and for how long.

use std::time::Duration;

use memo_runtime::cached;

use crate::support::*;

/// How many seconds the outcome of `reply` stays cached, up to 100.
fn lifetime<R>(reply: Reply, call: fn(&Origin) -> R) -> u64 {
    let (scope, origin) = world();
    origin.replies(reply);
    call(&origin);
    let reloads = |_: &u64| {
        call(&origin);
        scope.advance(secs(1));
        origin.loads() > 1
    };
    (0..100).find(reloads).unwrap_or(100)
}

macro_rules! assert_lifetimes {
    (($($option:tt)*) -> $returns:ty, $convert:expr, $expected:expr) => {{
        #[cached(skip(origin), $($option)*)]
        fn call(origin: &Origin) -> $returns {
            let convert: fn(Row) -> $returns = $convert;
            convert(origin.load_blocking())
        }
        let replies = [Reply::Value, Reply::Absent, Reply::Down, Reply::Gone];
        assert_eq!(replies.map(|reply| lifetime(reply, call)), $expected, "{}", stringify!($($option)*));
    }};
}

fn required(row: Row) -> Result<u64, Failure> {
    row?.ok_or(Failure::Gone)
}

#[test]
fn a_plain_value_is_always_cached() {
    assert_lifetimes!(() -> bool, |row| row.is_ok(), [100; 4]);
    assert_lifetimes!((ttl = "1m") -> bool, |row| row.is_ok(), [60; 4]);
}

#[test]
fn none_is_negative() {
    assert_lifetimes!((ttl = "1m") -> Option<u64>, |row| row.ok()?, [60, 0, 0, 0]);
    assert_lifetimes!((negative_ttl = "15s") -> Option<u64>, |row| row.ok()?, [100, 15, 15, 15]);
}

#[test]
fn beside_none_only_picked_errors_are_negative() {
    assert_lifetimes!((ttl = "1m") -> Row, |row| row, [60, 0, 0, 0]);
    assert_lifetimes!((ttl = "1m", negative_ttl = "15s") -> Row, |row| row, [60, 15, 0, 0]);
    assert_lifetimes!(
        (ttl = "1m", negative_ttl = "15s", negative_if = |error| *error == Failure::Gone) -> Row,
        |row| row,
        [60, 15, 0, 15]
    );
}

#[test]
fn without_none_every_error_is_negative_unless_some_are_picked() {
    assert_lifetimes!((ttl = "1m") -> Result<u64, Failure>, required, [60, 0, 0, 0]);
    assert_lifetimes!((ttl = "1m", negative_ttl = "15s") -> Result<u64, Failure>, required, [60, 15, 15, 15]);
    assert_lifetimes!(
        (negative_ttl = "15s", negative_if = |error| *error == Failure::Gone) -> Result<u64, Failure>,
        required,
        [100, 15, 0, 15]
    );
}

#[test]
fn an_error_that_is_not_clone_is_cached_through_share_error() {
    assert_lifetimes!(
        (negative_ttl = "15s", share_error = |error| Unique(error.0.clone())) -> Result<u64, Unique>,
        |row| required(row).map_err(Unique),
        [100, 15, 15, 15]
    );
}

#[test]
fn durations_can_be_expressions() {
    assert_lifetimes!((ttl = secs(7), negative_ttl = String::from("3 s")) -> Row, |row| row, [7, 3, 0, 0]);
    assert_lifetimes!((ttl = Duration::MAX, stale_while_revalidate = Duration::MAX) -> Row, |row| row, [100, 0, 0, 0]);
    assert_lifetimes!((ttl = "500 years", stale_if_error = "500 years") -> Row, |row| row, [100, 0, 0, 0]);
}

#[test]
fn a_cached_error_comes_back_equal_and_counts_as_a_negative_hit() {
    #[cached(skip(origin), negative_ttl = "15s", handle = calls)]
    fn call(origin: &Origin) -> Result<u64, Failure> {
        required(origin.load_blocking())
    }
    let (_scope, origin) = world();
    origin.replies(Reply::Down);
    assert_eq!([call(&origin), call(&origin)], [Err(Failure::Down(1)), Err(Failure::Down(1))]);
    assert_eq!(calls().get(()), Some(Err(Failure::Down(1))));
    let stats = calls().stats();
    assert_eq!((stats.hits, stats.negative_hits, stats.misses, stats.hit_ratio()), (1, 1, 1, 0.5));
}
