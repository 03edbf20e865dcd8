use axum::http::Request;
use memo_runtime::admin::{Access, Admin};
use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{Cache, registry};
use serde_json::{Value, json};
use tower::ServiceExt;

use super::admin::App;
use crate::support::*;

/// A cache with 10 entries, and room for 100.
fn rows() -> Cache<u64, u64> {
    let cache = Cache::builder().name("rows").capacity(100).build().unwrap();
    (0..10).for_each(|key| cache.blocking().set(&key, 0).unwrap());
    cache
}

/// The capacity of each cache, and whether it is bypassed.
fn settings() -> Vec<(Option<u64>, bool)> {
    registry::caches().iter().map(|cache| (cache.capacity(), cache.is_bypassed())).collect()
}

async fn post(app: &App, path: &str, body: Value) -> (u16, Value) {
    let (status, answer) = app.send("POST", path, "application/json", body.to_string()).await;
    (status, serde_json::from_str(&answer).unwrap())
}

fn changes() -> [(&'static str, Value); 2] {
    [
        ("/capacity", json!({ "cache": "rows", "capacity": 4 })),
        ("/bypass", json!({ "cache": "rows", "bypass": true })),
    ]
}

#[tokio::test]
async fn a_cache_is_resized_and_bypassed() {
    let (_scope, app, cache) = (world(), App::open(), rows());
    for (capacity, now, entries) in
        [(json!("unbounded"), None, 10), (json!("1_000"), Some(1_000), 10), (json!(4), Some(4), 4)]
    {
        let answer =
            post(&app, "/capacity", json!({ "cache": "rows", "capacity": capacity })).await;
        assert_eq!(answer, (200, json!({ "capacity": now, "caches": 1 })));
        assert_eq!((settings(), cache.len()), (vec![(now, false)], entries));
    }
    let kept = cache.iter().next().unwrap().0;
    for (bypass, value) in [(true, 1), (false, 0)] {
        let answer = post(&app, "/bypass", json!({ "cache": "rows", "bypass": bypass })).await;
        assert_eq!(answer, (200, json!({ "bypass": bypass, "caches": 1 })));
        assert_eq!(cache.get_or_load(&kept, || async { 1 }).await, value);
        assert_eq!(app.first("/stats").await["bypassed"], bypass);
    }
}

#[tokio::test]
async fn a_change_reaches_every_cache_of_the_name_unless_a_namespace_picks() {
    let (_scope, app, _plain) = (world(), App::open(), rows());
    let store = SharedStore::new(Mock::new()).namespace("eu");
    let _in_eu = Cache::<u8, u8>::builder().name("rows").store(store).build().unwrap();
    post(&app, "/capacity", json!({ "cache": "rows", "capacity": 5 })).await;
    post(&app, "/bypass", json!({ "cache": "rows", "namespace": "eu", "bypass": true })).await;
    assert_eq!(settings(), [(Some(5), false), (Some(5), true)]);
}

#[tokio::test]
async fn steering_has_an_access_of_its_own() {
    let (_scope, _cache) = (world(), rows());
    for admin in [Admin::new(), Admin::new().authorize(|_, access| access != Access::Steer)] {
        for (path, body) in changes() {
            assert_eq!(post(&App::of(admin.clone()), path, body).await.0, 403);
        }
    }
    assert_eq!(settings(), [(Some(100), false)]);
    let app = App::of(Admin::new().authorize(|_, access| access == Access::Steer));
    for (path, body) in changes() {
        assert_eq!(post(&app, path, body).await.0, 200);
    }
    assert_eq!(post(&app, "/invalidate", json!({ "cache": "rows" })).await.0, 403);
}

#[tokio::test]
async fn a_bad_value_is_explained_and_changes_nothing() {
    let (_scope, app, cache) = (world(), App::open(), rows());
    let capacity = |value: Value| ("/capacity", json!({ "cache": "rows", "capacity": value }));
    let bypass = |value: Value| ("/bypass", json!({ "cache": "rows", "bypass": value }));
    for ((path, body), status, words) in [
        (capacity(json!(0)), 400, "at least 1"),
        (capacity(json!(-1)), 400, "whole number above zero"),
        (capacity(json!(1.5)), 400, "whole number"),
        (capacity(json!(1e30)), 400, "whole number"),
        (capacity(json!(null)), 400, "unbounded"),
        (capacity(json!("lots")), 400, "is not a capacity"),
        (bypass(json!("true")), 400, "`true` or `false`"),
        (bypass(json!(1)), 400, "`true` or `false`"),
        (("/bypass", json!({ "cache": "rows" })), 400, "`bypass` is missing"),
        (("/bypass", json!({ "bypass": true })), 400, "`cache` is missing"),
        (("/bypass", json!({ "cache": 1, "bypass": true })), 400, "`cache` must be a string"),
        (("/bypass", json!({ "cache": "rows", "bypass": true, "key": 1 })), 400, "unknown"),
        (("/bypass?namespace=eu", json!({ "cache": "rows", "bypass": true })), 400, "in the body"),
        (("/capacity", json!({ "cache": "row", "capacity": 1 })), 404, "no such cache"),
    ] {
        let (got, answer) = post(&app, path, body).await;
        assert!(got == status && answer["error"].as_str().unwrap().contains(words), "{answer}");
    }
    assert_eq!((settings(), cache.len()), (vec![(Some(100), false)], 10));
}

#[tokio::test]
async fn another_site_changes_nothing() {
    let (_scope, app, cache) = (world(), App::open(), rows());
    let status = async |path: &str, body: &Value, headers: &[(&str, &str)]| {
        let request = Request::post(format!("/admin{path}"))
            .header("host", "app.test:8080")
            .header("content-type", "application/json");
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        app.0.clone().oneshot(request.body(body.to_string()).unwrap()).await.unwrap().status()
    };
    for (path, body) in changes() {
        assert_eq!(app.get(path).await.0, 405);
        assert_eq!(app.send("POST", path, "text/plain", body.to_string()).await.0, 415);
        for header in [
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
            ("origin", "http://other.test:8080"),
            ("origin", "http://app.test"),
            ("origin", "null"),
        ] {
            assert_eq!(status(path, &body, &[header]).await, 403, "{header:?}");
        }
    }
    let all = json!({ "cache": "rows" });
    assert_eq!(status("/invalidate", &all, &[("sec-fetch-site", "cross-site")]).await, 403);
    assert_eq!((settings(), cache.len()), (vec![(Some(100), false)], 10));

    let behind_a_proxy = [("sec-fetch-site", "same-origin"), ("origin", "https://public.test")];
    for (path, body) in changes() {
        assert_eq!(status(path, &body, &[("origin", "http://app.test:8080")]).await, 200);
        assert_eq!(status(path, &body, &behind_a_proxy).await, 200);
    }
    assert_eq!(status("/invalidate", &all, &[("sec-fetch-site", "same-site")]).await, 200);
}
