//! The routes.

use anyhow::Result;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::http::header::CACHE_CONTROL;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use axum::{Json, Router};
use memo_runtime::{Source, explain};
use serde::{Deserialize, Serialize};

use crate::catalogue::{self, Page};
use crate::database::Database;

/// The most seconds for which a client may keep an answer. No invalidation reaches it there.
const MAX_AGE: u64 = 10;

#[derive(Clone)]
struct App {
    database: Database,
    is_cached: bool,
}

pub fn router(database: Database, is_cached: bool) -> Router {
    Router::new()
        .route("/products/{id}", get(get_product))
        .route("/products/{id}/page", get(get_page))
        .route("/products/{id}/price", put(put_price))
        .route("/categories/{id}/top", get(get_top))
        .with_state(App { database, is_cached })
}

type Answer<T = Response> = Result<T, (StatusCode, &'static str)>;

const NOT_FOUND: (StatusCode, &str) = (StatusCode::NOT_FOUND, "there is no such product\n");

fn failed(error: anyhow::Error) -> (StatusCode, &'static str) {
    eprintln!("a query failed: {error:#}");
    (StatusCode::INTERNAL_SERVER_ERROR, "the database failed\n")
}

/// Makes a read, and says in headers where its value came from and how long that may be kept.
async fn respond<T: Serialize>(read: impl Future<Output = Result<Option<T>>>) -> Answer {
    let (found, explanation) = explain(read).await;
    let value = found.map_err(failed)?.ok_or(NOT_FOUND)?;
    let x_cache = match explanation.source() {
        _ if explanation.is_stale() => "STALE",
        Source::Memory | Source::Store => "HIT",
        Source::Bypass => "BYPASS",
        _ => "MISS",
    };
    let max_age = explanation.expires_in().map_or(0, |left| left.as_secs().min(MAX_AGE));
    Ok(([("x-cache", x_cache)], [(CACHE_CONTROL, format!("max-age={max_age}"))], Json(value))
        .into_response())
}

async fn get_product(
    State(App { database, is_cached }): State<App>,
    Path(id): Path<u32>,
) -> Answer {
    if is_cached {
        respond(catalogue::product(&database, id)).await
    } else {
        respond(database.product(id)).await
    }
}

async fn get_top(State(App { database, is_cached }): State<App>, Path(id): Path<u32>) -> Answer {
    let top = async {
        if is_cached { catalogue::top(&database, id).await } else { database.top(id).await }
    };
    respond(async { top.await.map(Some) }).await
}

async fn get_page(State(App { database, is_cached }): State<App>, Path(id): Path<u32>) -> Answer {
    let uncached = async {
        let Some(product) = database.product(id).await? else { return Ok(None) };
        Ok(Some(Page { top: database.top(product.category).await?, product }))
    };
    if is_cached { respond(catalogue::page(&database, id)).await } else { respond(uncached).await }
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
    let exists = catalogue::set_price(&app.database, id, price.cents).await.map_err(failed)?;
    exists.then_some(StatusCode::NO_CONTENT).ok_or(NOT_FOUND)
}
