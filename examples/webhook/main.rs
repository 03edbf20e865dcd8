//! A webhook receiver that handles each delivery once, however often it is sent. One without an
//! `Idempotency-Key` is handled each time.
//!
//! ```sh
//! cargo run --example webhook --features sqlite
//! curl -H 'Idempotency-Key: evt-1' -d 'order 7 is paid' http://127.0.0.1:3000/webhook
//! ```

use std::net::SocketAddr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use clap::Parser;
use memo_runtime::store::{self, SharedStore};
use memo_runtime::{OnceError, Source, explain, once};

/// Receives webhooks at /webhook, and handles each `Idempotency-Key` once.
#[derive(Parser)]
struct Arguments {
    /// Where the records are kept. Redis and Postgres need `--features servers`.
    #[arg(long, value_name = "URL", default_value = "sqlite:webhook.db")]
    store: String,
    /// The address to listen on.
    #[arg(long, default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
}

static STORE: OnceLock<SharedStore> = OnceLock::new();
static HANDLED: AtomicU64 = AtomicU64::new(0);

/// Without `when`, all deliveries that lack the header would be duplicates of each other.
#[once(name = "webhook", key = delivery, when = !delivery.is_empty(), ttl = "72h", store = STORE.wait())]
async fn handle(delivery: &str, payload: &[u8]) -> Result<String, OnceError> {
    let number = HANDLED.fetch_add(1, Relaxed) + 1;
    println!("handling {delivery:?}, of {} bytes", payload.len());
    Ok(format!("handled as number {number} of process {}\n", std::process::id()))
}

async fn receive(headers: HeaderMap, payload: Bytes) -> Response {
    let Ok(delivery) = headers.get("idempotency-key").map_or(Ok(""), |key| key.to_str()) else {
        return (StatusCode::BAD_REQUEST, "send the Idempotency-Key in ASCII\n").into_response();
    };
    let (handled, explanation) = explain(handle(delivery, &payload)).await;
    let is_replay = !matches!(explanation.source(), Source::Load | Source::Bypass);
    let error = match handled {
        Ok(receipt) => {
            return ([("idempotent-replayed", is_replay.to_string())], receipt).into_response();
        }
        Err(error) => error,
    };

    let status = match error {
        OnceError::Mismatch => StatusCode::UNPROCESSABLE_ENTITY,
        OnceError::InFlight => StatusCode::CONFLICT,
        OnceError::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    (status, format!("{error}\n")).into_response()
}

fn app(store: SharedStore) -> Router {
    STORE.get_or_init(|| store);
    Router::new().route("/webhook", post(receive))
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { store, listen } = Arguments::parse();
    let store = store::open(&store)?;
    store.ping().await.context("the store does not answer")?;
    let listener = tokio::net::TcpListener::bind(listen)
        .await
        .with_context(|| format!("cannot listen on {listen}"))?;
    println!("listening on http://{}/webhook", listener.local_addr()?);
    Ok(axum::serve(listener, app(store)).await?)
}

#[tokio::test]
async fn a_delivery_sent_twice_is_handled_once() {
    use tower::ServiceExt;

    let folder = tempfile::tempdir().unwrap();
    let app = app(store::open(&format!("sqlite:{}/webhook.db", folder.path().display())).unwrap());
    let mut seen = Vec::new();
    for (key, payload) in
        [("a", "paid"), ("a", "paid"), ("a", "refunded"), ("", "paid"), ("", "paid"), ("b", "paid")]
    {
        let request = axum::http::Request::post("/webhook")
            .header("Idempotency-Key", key)
            .body(payload.to_owned())
            .unwrap();
        let response = app.clone().oneshot(request).await.unwrap();
        let is_replay =
            response.headers().get("idempotent-replayed").is_some_and(|mark| mark == "true");
        seen.push((response.status().as_u16(), is_replay, HANDLED.load(Relaxed)));
    }
    assert_eq!(
        seen,
        [
            (200, false, 1),
            (200, true, 1),
            (422, false, 1),
            (200, false, 2),
            (200, false, 3),
            (200, false, 4)
        ]
    );
}
