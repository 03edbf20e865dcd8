//! Warming a cache from a list of keys.

use std::sync::Barrier;
use std::sync::mpsc::channel;

use memo_runtime::{WarmUp, cached};

use crate::support::*;

#[cached(skip(origin), handle = rows)]
async fn row(origin: Origin, id: u64) -> Row {
    origin.load().await
}

#[tokio::test(start_paused = true)]
async fn each_key_is_loaded_once_a_few_at_a_time() {
    let (_scope, origin) = held_world();
    let ((sender, progress), shared) = (channel(), origin.clone());
    let warm_up = WarmUp::new([7, 8, 7, 9, 8]).concurrency(2).on_progress(
        move |progress, &key, row: &Row| {
            sender.send((progress.done, progress.total, key, row.is_ok())).unwrap()
        },
    );
    let warming = start(warm_up.run(move |id| row(shared.clone(), id))).await;
    for (running, load, reply) in
        [(vec![1, 2], 2, Reply::Down), (vec![1, 3], 3, Reply::Value), (vec![1], 1, Reply::Value)]
    {
        assert_eq!(origin.running(), running);
        origin.release(load, reply).await;
    }
    assert_eq!(
        warming.answer().await.results,
        [(7, Ok(Some(1))), (8, Err(Failure::Down(2))), (9, Ok(Some(3)))]
    );
    assert_eq!(
        progress.iter().collect::<Vec<_>>(),
        [(1, 3, 8, false), (2, 3, 9, true), (3, 3, 7, true)]
    );
    assert_eq!(rows().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn fail_fast_finishes_the_running_calls_and_skips_the_rest() {
    let (_scope, origin) = held_world();
    let shared = origin.clone();
    let warming =
        start(WarmUp::new(1..=4).concurrency(2).fail_fast().run(move |id| row(shared.clone(), id)))
            .await;
    origin.release(1, Reply::Down).await;
    origin.release(2, Reply::Value).await;
    let warmed = warming.answer().await;
    assert_eq!(
        (warmed.results, warmed.skipped),
        (vec![(1, Err(Failure::Down(1))), (2, Ok(Some(2)))], vec![3, 4])
    );
}

#[test]
fn a_sync_function_is_warmed_on_threads() {
    #[cached(skip(together), handle = lengths)]
    fn length(together: &Barrier, word: &str) -> usize {
        together.wait();
        word.len()
    }
    without_hanging(|| {
        let (_scope, together) = (world(), Barrier::new(3));
        let warmed = WarmUp::new(["a", "bb", "a", "ccc"])
            .concurrency(3)
            .run_blocking(|word| length(&together, word));
        assert_eq!((warmed.results, lengths().len()), (vec![("a", 1), ("bb", 2), ("ccc", 3)], 3));
    });
}
