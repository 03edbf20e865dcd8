//! Promise 5: never older than allowed.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use memo_runtime::cached;

use crate::support::*;

#[test]
fn a_value_is_served_until_its_last_nanosecond() {
    #[cached(skip(origin), ttl = "5m")]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (scope, origin) = world();
    assert_eq!(row(&origin), Ok(Some(1)));
    scope.advance(secs(300) - Duration::from_nanos(1));
    assert_eq!(row(&origin), Ok(Some(1)));
    scope.advance(Duration::from_nanos(1));
    assert_eq!(row(&origin), Ok(Some(2)));
}

/// A slow machine cannot fail this: it compares when a call began with when the load ended.
#[test]
fn on_the_system_clock_no_call_begins_after_the_ttl_of_its_value() {
    const TTL: Duration = Duration::from_millis(3);
    #[cached(skip(origin), ttl = TTL)]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let origin = Origin::default();
    let mut current = (row(&origin), Instant::now());
    while origin.loads() < 50 {
        let began = Instant::now();
        let value = row(&origin);
        if value == current.0 {
            assert!(began.duration_since(current.1) < TTL);
        } else {
            current = (value, Instant::now());
        }
    }
}

#[test]
fn ttl_from_reads_the_lifetime_and_ttl_caps_it() {
    #[cached(ttl = "1m", ttl_from = |seconds| secs(*seconds), handle = tokens)]
    fn token(seconds: u64) -> u64 {
        seconds
    }
    let (scope, _) = world();
    let live = || tokens().iter().map(|(key, _)| key).collect::<BTreeSet<_>>();
    assert_eq!([0, 10, 1_000].map(token), [0, 10, 1_000]);
    assert_eq!(live(), [10, 1_000].into());
    scope.advance(secs(10));
    assert_eq!(live(), [1_000].into());
    scope.advance(secs(50));
    assert_eq!((live(), tokens().len(), tokens().stats().expirations), ([].into(), 0, 2));
}

#[test]
fn a_hit_restarts_a_sliding_lifetime() {
    #[cached(skip(origin), sliding, ttl_from = |_| secs(10), negative_ttl = "10s", handle = rows)]
    fn row(origin: &Origin) -> Row {
        origin.load_blocking()
    }
    let (scope, origin) = world();
    for _ in 0..10 {
        assert_eq!(row(&origin), Ok(Some(1)));
        scope.advance(secs(9));
        assert_eq!(rows().len(), 1);
    }
    scope.advance(secs(1));
    origin.replies(Reply::Absent);
    for loads in [2, 2, 3] {
        assert_eq!(
            (row(&origin), origin.loads()),
            (Ok(None), loads),
            "a negative outcome does not slide"
        );
        scope.advance(secs(9));
    }
}

#[test]
fn jitter_spreads_lifetimes_below_the_ttl() {
    #[cached(ttl = "100s", jitter = 0.2, handle = ids)]
    fn id(n: u64) -> u64 {
        n
    }
    let (scope, _) = world();
    (0..2_000).for_each(|n| assert_eq!(id(n), n));
    for (seconds, expected) in
        [(80, 2_000..=2_000), (5, 1_400..=1_600), (10, 400..=600), (5, 0..=0)]
    {
        scope.advance(secs(seconds));
        assert!(expected.contains(&ids().iter().count()), "{expected:?}");
    }
}

#[test]
fn a_jitter_closure_says_how_much_to_take_off() {
    #[cached(ttl = "100s", jitter = || secs(30), handle = units)]
    fn unit() {}
    let (scope, _) = world();
    unit();
    scope.advance(secs(69));
    assert_eq!(units().get(()), Some(()));
    scope.advance(secs(1));
    assert_eq!(units().get(()), None);
}
