#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Path, State};
use axum::http::{Request, StatusCode};
use axum::routing::get;
use memo_runtime::cached;
use support::run;
use tower::ServiceExt;

struct Db;

#[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", skip(db))]
async fn user(State(db): State<Arc<Db>>, Path(id): Path<u64>) -> Result<String, StatusCode> {
    let Db = *db;
    if id == 0 { Err(StatusCode::NOT_FOUND) } else { Ok(run().to_string()) }
}

#[cached]
async fn member(Path((org, name)): Path<(u32, String)>) -> String {
    format!("{org} {name} {}", run())
}

#[tokio::main]
async fn main() {
    let app = Router::new().route("/users/{id}", get(user)).route("/orgs/{org}/{name}", get(member)).with_state(Arc::new(Db));
    let fetch = async |path| {
        let response = app.clone().oneshot(Request::get(path).body(Body::empty()).unwrap()).await.unwrap();
        (response.status(), to_bytes(response.into_body(), 100).await.unwrap())
    };
    assert_caches!(fetch("/users/1").await, fetch("/users/2").await, fetch("/users/0").await);
    assert_caches!(fetch("/orgs/1/a").await, fetch("/orgs/1/b").await);
}
