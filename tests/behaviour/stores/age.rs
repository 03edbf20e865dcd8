//! A value's age is judged by the reader's settings, whoever wrote its entry.

use std::time::Duration;

use memo_runtime::ErrorKind;
use memo_runtime::store::Fault;
use memo_runtime::test_util::Scope;

use super::*;

fn process(mock: &Mock, origin: &Origin, configure: Configure) -> Process {
    Process::on(SharedStore::new(mock.clone()), origin, configure)
}

#[tokio::test(start_paused = true)]
async fn what_a_deploy_has_shortened_applies_to_the_entries_from_before_it() {
    let deploys: [(Configure, Configure, Reply); 5] = [
        (|old| old.ttl("24h"), |new| new.ttl("10s"), Reply::Value),
        (|old| old.ttl(Duration::MAX), |new| new.ttl("10s"), Reply::Value),
        (|old| old, |new| new.ttl_from(|_| secs(10)), Reply::Value),
        (|old| old.ttl_from(|_| secs(15)), |new| new.ttl_from(|_| secs(10)), Reply::Value),
        (|old| old.negative_ttl("1h"), |new| new.negative_ttl("10s"), Reply::Absent),
    ];
    for (old, new, reply) in deploys {
        let ((scope, origin), mock) = (world(), Mock::new());
        origin.replies(reply);
        process(&mock, &origin, old).row(1).await.unwrap();
        let reader = process(&mock, &origin, new);
        for (seconds, loads) in [(9, 1), (1, 2)] {
            scope.advance(secs(seconds));
            reader.row(1).await.unwrap();
            assert_eq!(origin.loads(), loads);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_ttl_from_that_counts_down_to_a_date_keeps_its_entry_until_then() {
    let ((_scope, _), store) = (world(), SharedStore::new(Mock::new()));
    let end = tokio::time::Instant::now() + secs(100);
    let left = move |_: &u64| secs((end - tokio::time::Instant::now()).as_secs());
    let builder = Cache::<u64, u64>::builder().name("tokens").store(&store).local_ttl("0s");
    let tokens = builder.ttl_from(left).build().unwrap();
    for (millis, origin, expected) in [(0, 1, 1), (60_500, 2, 1), (39_000, 3, 1), (500, 4, 4)] {
        tokio::time::sleep(Duration::from_millis(millis)).await;
        assert_eq!(tokens.get_or_load(&1, || async { origin }).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_hits_have_kept_young_is_a_miss_without_sliding() {
    let ((scope, origin), mock) = (world(), Mock::new());
    let sliding = process(&mock, &origin, |builder| no_copies(builder).sliding(true));
    for _ in 0..3 {
        assert_eq!(sliding.row(1).await, Ok(Some(1)));
        scope.advance(secs(60));
    }
    assert_eq!(process(&mock, &origin, |builder| builder).row(1).await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn an_entry_from_the_future_is_a_miss_unless_the_clocks_nearly_agree() {
    for (ahead, expected) in [(Duration::from_millis(500), 1), (secs(3_600), 2)] {
        let ((_scope, origin), mock) = (world(), Mock::new());
        let writer = Scope::new();
        writer.advance(ahead);
        writer.run(async { process(&mock, &origin, no_copies).row(1).await }).await.unwrap();
        let reader = process(&mock, &origin, no_copies);
        assert_eq!([reader.row(1).await, reader.row(1).await], [expected; 2].map(|n| Ok(Some(n))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_last_copy_of_a_value_that_was_stale_already_ends_with_its_window() {
    let configures: [Configure; 2] = [
        |builder| builder.stale_if_error("200s").local_fallback(true),
        |builder| {
            builder.stale_if_error("200s").stale_while_revalidate("190s").local_fallback(true)
        },
    ];
    for configure in configures {
        let (scope, origin) = world();
        let (mock, [writer, reader]) = fleet(&origin, configure);
        writer.row(1).await.unwrap();
        origin.replies(Reply::Down);
        scope.advance(secs(280));
        assert_eq!(start(reader.row(1)).await.answer().await, Ok(Some(1)));
        mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
        for (seconds, is_served) in [(10, true), (9, true), (1, false)] {
            scope.advance(secs(seconds));
            assert_eq!(reader.row(1).await.is_ok(), is_served);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_copy_that_is_kept_during_a_refresh_ends_with_stale_while_revalidate() {
    let (scope, origin) = world();
    let (_, [a]) =
        fleet(&origin, |builder| builder.stale_while_revalidate("10s").stale_if_error("1h"));
    a.row(1).await.unwrap();
    origin.replies(Reply::Hold);
    scope.advance(Duration::from_millis(109_980));
    assert_eq!(a.row(1).await, Ok(Some(1)));
    scope.advance(Duration::from_millis(20));
    assert_eq!(a.cache.get(&1).await, None);
}
