//! The routes, and the cached reads behind them.

use std::sync::{Arc, OnceLock};

use anyhow::Result;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use memo_runtime::store::SharedStore;
use memo_runtime::{cached, invalidate_tag};
use serde::Deserialize;

use crate::database::{Database, Product};

static STORE: OnceLock<SharedStore> = OnceLock::new();

pub fn use_store(store: SharedStore) {
    STORE.get_or_init(|| store);
}

#[cached(
    name = "product", ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", store = STORE.wait(),
    skip(database), tags = [format!("product:{id}")], hot_keys,
)]
async fn product(database: &Database, id: u32) -> Result<Option<Product>> {
    database.product(id).await
}

#[cached(
    name = "top", ttl = "5m", revalidate_window = "30s", store = STORE.wait(),
    skip(database), tags = [format!("category:{category}")],
)]
async fn top(database: &Database, category: u32) -> Result<Arc<[Product]>> {
    database.top(category).await
}

#[derive(Clone)]
struct App {
    database: Database,
    is_cached: bool,
}

pub fn router(database: Database, is_cached: bool) -> Router {
    Router::new()
        .route("/products/{id}", get(get_product))
        .route("/products/{id}/price", put(put_price))
        .route("/categories/{id}/top", get(get_top))
        .with_state(App { database, is_cached })
}

type Answer<T> = Result<T, (StatusCode, &'static str)>;

const NOT_FOUND: (StatusCode, &str) = (StatusCode::NOT_FOUND, "there is no such product\n");

fn failed(error: anyhow::Error) -> (StatusCode, &'static str) {
    eprintln!("a query failed: {error:#}");
    (StatusCode::INTERNAL_SERVER_ERROR, "the database failed\n")
}

async fn get_product(
    State(App { database, is_cached }): State<App>,
    Path(id): Path<u32>,
) -> Answer<Json<Product>> {
    let found = if is_cached { product(&database, id).await } else { database.product(id).await };
    found.map_err(failed)?.map(Json).ok_or(NOT_FOUND)
}

async fn get_top(
    State(App { database, is_cached }): State<App>,
    Path(id): Path<u32>,
) -> Answer<Json<Arc<[Product]>>> {
    let found = if is_cached { top(&database, id).await } else { database.top(id).await };
    found.map(Json).map_err(failed)
}

#[derive(Deserialize)]
struct Price {
    cents: u32,
}

async fn put_price(
    State(app): State<App>,
    Path(id): Path<u32>,
    Json(price): Json<Price>,
) -> Answer<StatusCode> {
    // A task, so that a client that hangs up cannot stop it between the write and the invalidation.
    let change = tokio::spawn(async move {
        let category =
            app.database.set_price(id, price.cents).await.map_err(failed)?.ok_or(NOT_FOUND)?;
        let (one, list) = tokio::join!(
            invalidate_tag(format!("product:{id}")),
            invalidate_tag(format!("category:{category}"))
        );
        let unheard = |_| {
            (
                StatusCode::SERVICE_UNAVAILABLE,
                "the price is saved, but old ones may be served: try again\n",
            )
        };
        one.and(list).map(|()| StatusCode::NO_CONTENT).map_err(unheard)
    });
    change.await.map_err(|error| failed(error.into()))?
}
