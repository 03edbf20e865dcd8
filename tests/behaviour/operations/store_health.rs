use std::time::Duration;

use memo_runtime::observe::Metrics;
use memo_runtime::store::{self, Fault, Mock, Options, SharedStore};
use memo_runtime::{Cache, ErrorKind, invalidate_tag};
use metrics_exporter_prometheus::PrometheusBuilder;
use serde_json::{Value, json};

use super::admin::App;
use crate::support::*;

async fn stores() -> Vec<Value> {
    let mut stats: Value = serde_json::from_str(&App::open().get("/stats").await.1).unwrap();
    serde_json::from_value(stats["stores"].take()).unwrap()
}

async fn request_taking(millis: u64, mock: &Mock, store: &SharedStore) {
    mock.next([Some(Fault::Delay(Duration::from_millis(millis)))]);
    store.get("secret").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn requests_are_timed_in_every_namespace_unless_the_breaker_refuses_them() {
    let (_scope, mock) = (world(), Mock::new());
    let store = SharedStore::new(mock.clone());
    assert_eq!(stores().await[0]["latency_seconds"]["p50"], Value::Null);
    for millis in [2, 2, 2, 2, 2, 3, 3, 3, 20, 161] {
        request_taking(millis, &mock, &store.namespace("eu")).await;
    }
    let expected = json!({
        "name": "mock", "breaker": "closed", "unreplayed_invalidations": 0,
        "requests": 10, "failed_requests": 0,
        "latency_seconds": { "mean": 0.02, "p50": 0.002, "p90": 0.02, "p99": 0.2 },
    });
    assert_eq!(stores().await, [expected]);

    mock.always(Some(Fault::Hang));
    for _ in 0..5 {
        store.get("secret").await.unwrap_err();
    }
    let health = &stores().await[0];
    assert_eq!(
        json!([
            health["breaker"],
            health["requests"],
            health["failed_requests"],
            health["latency_seconds"]["p90"]
        ]),
        json!(["open", 13, 3, 1.0])
    );
}

#[tokio::test]
async fn stores_are_named_by_kind_or_by_choice_while_they_live() {
    let _scope = world();
    let names =
        async || stores().await.iter().map(|store| store["name"].clone()).collect::<Value>();
    let [first, _second] = [(); 2].map(|()| store::open("memory:").unwrap());
    let _named = store::open_with("memory:", Options::default().name("sessions")).unwrap();
    assert_eq!(names().await, json!(["memory", "memory-2", "sessions"]));
    drop(first);
    assert_eq!(names().await, json!(["memory-2", "sessions"]));
    let _third = store::open("memory:").unwrap();
    assert_eq!(names().await, json!(["memory", "memory-2", "sessions"]));
}

#[tokio::test(start_paused = true)]
async fn an_unreplayed_tag_counts_once_however_many_caches_the_store_has() {
    let ((scope, _), mock) = (world(), Mock::new());
    let store = SharedStore::new(mock.clone());
    let caches = ["a", "b", "c"]
        .map(|name| Cache::<u8, u8>::builder().name(name).store(&store).build().unwrap());
    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    invalidate_tag("all").await.unwrap_err();
    caches[0].invalidate(&1).await.unwrap_err();
    store.namespace("eu").invalidate_cache("d", "").await.unwrap_err();
    // `invalidate_tag` has also opened the stores of other tests' functions.
    let unreplayed = async || {
        stores().await.iter().find(|store| store["name"] == "mock").unwrap()["unreplayed_invalidations"].clone()
    };
    assert_eq!(unreplayed().await, 3);

    mock.always(None);
    scope.advance(secs(5));
    tokio::time::sleep(secs(10)).await;
    assert_eq!(unreplayed().await, 0);
}

#[tokio::test(start_paused = true)]
async fn prometheus_gets_a_histogram_and_the_state_of_each_store() {
    let recorder = PrometheusBuilder::new().build_recorder();
    let (_scope, _recorder) = (world(), metrics::set_default_local_recorder(&recorder));
    let (exporter, mock) = (Metrics::install_every(Duration::MAX), Mock::new());
    let has = |lines: &[&str]| {
        exporter.publish();
        let scrape = recorder.handle().render();
        for line in lines {
            assert!(scrape.contains(&format!("memo_store_{line}\n")), "{line} in {scrape}");
        }
        assert!(!scrape.contains("secret"));
    };
    let store = SharedStore::new(mock.clone());
    request_taking(250, &mock, &store).await;
    has(&[r#"latency_seconds_count{store="mock"} 1"#]);
    request_taking(750, &mock, &store).await;
    mock.always(Some(Fault::Fail(ErrorKind::Unavailable)));
    for _ in 0..3 {
        store.get("secret").await.unwrap_err();
    }
    has(&[
        r#"latency_seconds_bucket{store="mock",le="0.2"} 3"#,
        r#"latency_seconds_bucket{store="mock",le="0.5"} 4"#,
        r#"latency_seconds_bucket{store="mock",le="+Inf"} 5"#,
        r#"latency_seconds_sum{store="mock"} 1"#,
        r#"failed_requests_total{store="mock"} 3"#,
        r#"breaker_open{store="mock"} 1"#,
    ]);
    drop(store);
    has(&[r#"breaker_open{store="mock"} 0"#]);

    let successor = SharedStore::new(mock.clone());
    successor.invalidate_tag("secret").await.unwrap_err();
    has(&[
        r#"latency_seconds_count{store="mock"} 6"#,
        r#"unreplayed_invalidations{store="mock"} 1"#,
    ]);
}
