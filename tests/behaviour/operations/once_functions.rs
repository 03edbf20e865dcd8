use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use memo_runtime::observe::Metrics;
use memo_runtime::{OnAbandoned, Once, OnceError, once, registry, store};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::{Value, json};

use super::admin::App;
use crate::support::*;

/// The runs, replays, mismatches, abandoned runs and calls that found an abandoned key.
fn counts() -> [u64; 5] {
    let stats = registry::once_functions()[0].stats();
    [stats.runs, stats.replays, stats.mismatches, stats.abandoned_runs, stats.found_abandoned]
}

#[test]
fn every_end_of_a_call_is_counted_in_memory_and_in_a_store() {
    for (has_store, on_abandoned) in [false, true]
        .into_iter()
        .flat_map(|has_store| [(has_store, OnAbandoned::Error), (has_store, OnAbandoned::Retry)])
    {
        let _scope = world();
        let builder = Once::<u8, u8, u8>::builder().name("charge").on_abandoned(on_abandoned);
        let builder = if has_store { builder.store(store::open("memory:")) } else { builder };
        let charges = builder.build().unwrap();
        let charge = |key, cents| charges.run_blocking(key, cents, || Ok::<_, OnceError>(cents));
        for cents in [5, 5, 5, 6] {
            let _ = charge(1, cents);
        }
        assert_eq!(counts(), [1, 2, 1, 0, 0]);

        // The body's own error frees the key, whatever it says.
        charges.run_blocking(2, 5, || Err(OnceError::Mismatch)).unwrap_err();
        assert_eq!(counts(), [2, 2, 1, 0, 0]);

        let panics = || charges.run_blocking::<OnceError>(3, 5, || panic!("mid-body"));
        catch_unwind(AssertUnwindSafe(panics)).unwrap_err();
        assert_eq!(counts(), [3, 2, 1, 1, 0]);
        let ran_again = charge(3, 5).is_ok();
        assert_eq!(ran_again, on_abandoned == OnAbandoned::Retry);
        assert_eq!(counts(), [3 + u64::from(ran_again), 2, 1, 1, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_function_is_listed_by_its_path_and_a_duplicate_that_waits_is_one_replay() {
    #[once]
    async fn ship(_order: u8) -> Result<(), OnceError> {
        tokio::time::sleep(secs(1)).await;
        Ok(())
    }
    let _scope = world();
    assert_eq!(tokio::join!(ship(1), ship(1)), (Ok(()), Ok(())));
    assert_eq!(counts(), [1, 1, 0, 0, 0]);
    assert!(registry::once_functions()[0].name().ends_with("::ship"));
    assert!(registry::caches().is_empty());
}

#[tokio::test]
async fn the_stats_and_prometheus_have_each_function_while_it_lives() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (_scope, _recorder) = (world(), metrics::set_default_local_recorder(&recorder));
    let exporter = Metrics::install_every(Duration::MAX);
    let store = store::open("memory:").unwrap().namespace("eu");
    let charges: Once<u8, (), ()> = Once::builder().name("charge").store(store).build().unwrap();
    for replays in 0..3 {
        charges.run(1, (), async { Ok::<_, OnceError>(()) }).await.unwrap();
        exporter.publish();
        for (figure, count) in [("runs", 1), ("replays", replays)] {
            let line = format!(
                "memo_once_{figure}_total{{function=\"charge\",namespace=\"eu\"}} {count}\n"
            );
            assert!(recorder.handle().render().contains(&line), "{line}");
        }
    }
    let stats: Value = serde_json::from_str(&App::open().get("/stats").await.1).unwrap();
    let counts = json!({ "runs": 1, "replays": 2, "mismatches": 0, "abandoned_runs": 0, "found_abandoned": 0 });
    assert_eq!(
        stats["once_functions"],
        json!([{ "name": "charge", "namespace": "eu", "stats": counts }])
    );
    drop(charges);
    eventually(|| registry::once_functions().is_empty());
}
