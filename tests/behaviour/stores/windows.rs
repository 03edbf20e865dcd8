//! Refreshes and stale windows, decided once for all processes.

use super::*;

async fn rows(fleet: &[Process]) -> Vec<Row> {
    let mut rows = Vec::new();
    for process in fleet {
        rows.push(start(process.row(1)).await.answer().await);
    }
    rows
}

#[tokio::test(start_paused = true)]
async fn one_process_refreshes_while_all_serve_the_old_value() {
    let cases: [(Configure, _); 4] = [
        (|builder| builder.revalidate_window("30s"), 98),
        (|builder| builder.refresh_ahead(0.5), 50),
        (|builder| builder.stale_while_revalidate("1m"), 100),
        (|builder| no_copies(builder).stale_while_revalidate("forever"), 9_999),
    ];
    for (configure, age) in cases {
        let (scope, origin) = world();
        let (_, fleet) = fleet::<3>(&origin, configure);
        rows(&fleet).await;
        origin.replies(Reply::Hold);
        scope.advance(secs(age));
        assert_eq!(
            (rows(&fleet).await, rows(&fleet).await),
            (vec![Ok(Some(1)); 3], vec![Ok(Some(1)); 3])
        );
        origin.release(2, Reply::Value).await;
        assert_eq!(fleet[0].row(1).await, Ok(Some(2)));
        polled().await;
        assert_eq!((rows(&fleet).await, origin.loads()), (vec![Ok(Some(2)); 3], 2));
        assert!(keys(&fleet[0].store, "").await.iter().all(|key| !key.contains(":lease:")));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_outlasts_the_value_is_waited_for() {
    let (scope, origin) = world();
    let (_, [a, b]) = fleet(&origin, |builder| builder.refresh_ahead(0.5));
    a.row(1).await.unwrap();
    origin.replies(Reply::Hold);
    scope.advance(secs(99));
    a.row(1).await.unwrap();
    scope.advance(secs(1));
    let late = start(b.row(1)).await;
    origin.release(2, Reply::Value).await;
    polled().await;
    assert_eq!((late.answer().await, origin.loads()), (Ok(Some(2)), 2));
}

#[tokio::test(start_paused = true)]
async fn after_a_failure_all_processes_pause() {
    let cases: [Configure; 3] = [
        |builder| builder.stale_if_error("1m").retry_after("5s"),
        |builder| builder.stale_while_revalidate("1m").retry_after("5s"),
        |builder| builder.stale_while_revalidate("1m").retry_after("5s").inline_refresh(true),
    ];
    for configure in cases {
        let (scope, origin) = world();
        let (_, fleet) = fleet::<3>(&origin, configure);
        rows(&fleet).await;
        origin.replies(Reply::Down);
        for (seconds, loads) in [(100, 2), (4, 2), (1, 3)] {
            scope.advance(secs(seconds));
            assert_eq!((rows(&fleet).await, origin.loads()), (vec![Ok(Some(1)); 3], loads));
        }
        fleet[0].store.invalidate_tag("all").await.unwrap();
        let call = start(fleet[1].row(1)).await;
        polled().await;
        assert_eq!(
            call.answer().await,
            Err(Failure::Down(4)),
            "an invalidation ends the pause and the old value"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn every_process_waits_a_little_for_the_fresh_value() {
    let (scope, origin) = world();
    let (_, [a, b]) =
        fleet(&origin, |builder| builder.stale_while_revalidate("1m").wait_for_refresh("2s"));
    a.row(1).await.unwrap();
    origin.replies(Reply::Hold);
    scope.advance(secs(100));
    let began = tokio::time::Instant::now();
    assert_eq!((a.row(1).await, began.elapsed().as_secs()), (Ok(Some(1)), 2));
    let joined = start(b.row(1)).await;
    origin.release(2, Reply::Value).await;
    polled().await;
    assert_eq!(joined.answer().await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn what_is_gone_replaces_the_value_for_all() {
    for reply in [Reply::Absent, Reply::Gone] {
        let (scope, origin) = world();
        let gone = |builder: Builder| {
            builder
                .refresh_ahead(0.5)
                .negative_ttl("9s")
                .negative_if(|_| true)
                .share_error(Clone::clone)
        };
        let (_, [a, b]) = fleet(&origin, gone);
        a.row(1).await.unwrap();
        origin.replies(reply);
        scope.advance(secs(50));
        assert_eq!(start(a.row(1)).await.answer().await, Ok(Some(1)));
        assert_eq!((a.cache.get(&1).await, b.cache.get(&1).await), (None, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_forced_refresh_replaces_every_copy() {
    let (_scope, origin) = world();
    let (_, [a, b]) = fleet(&origin, |builder| builder);
    assert_eq!((a.row(1).await, b.row(1).await), (Ok(Some(1)), Ok(Some(1))));
    assert_eq!(
        a.cache.refresh(&1, || async { Err::<u64, _>(Failure::Gone) }).await,
        Err(Failure::Gone)
    );
    assert_eq!(a.cache.refresh(&1, || origin.load()).await, Ok(Some(2)));
    assert_eq!((a.row(1).await, b.row(1).await), (Ok(Some(2)), Ok(Some(2))));
}

#[tokio::test(start_paused = true)]
async fn a_hit_in_any_process_slides_the_lifetime() {
    let (scope, origin) = world();
    let (_, fleet) = fleet::<2>(&origin, |builder| builder.sliding(true));
    for process in fleet.iter().cycle().take(6) {
        assert_eq!(process.row(1).await, Ok(Some(1)));
        scope.advance(secs(90));
    }
    scope.advance(secs(10));
    assert_eq!(fleet[0].row(1).await, Ok(Some(2)));
}
