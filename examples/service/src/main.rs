//! A product catalogue over SQLite, with cached reads, a page that follows them, a write that
//! invalidates them, metrics and the admin page.
//!
//! ```sh
//! cargo run -p service
//! curl -i http://127.0.0.1:3000/products/7/page
//! curl -X PUT -H 'Content-Type: application/json' -d '{"cents": 499}' http://127.0.0.1:3000/products/7/price
//! ```

mod api;
mod catalogue;
mod database;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::http::header::AUTHORIZATION;
use axum::routing::get;
use clap::Parser;
use memo_runtime::admin::Admin;
use memo_runtime::observe::Metrics;
use memo_runtime::store;
use metrics_exporter_prometheus::PrometheusBuilder;

use crate::database::Database;

/// Serves /products/{id}, /categories/{id}/top, /metrics and /admin.
#[derive(Parser)]
struct Arguments {
    /// The address to listen on.
    #[arg(long, default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// The SQLite file. A new one is filled with made-up products.
    #[arg(long, value_name = "PATH", default_value = "service.db")]
    database: PathBuf,
    /// With redis://.., copies of the service share their loads and invalidations.
    #[arg(long, value_name = "URL", default_value = "memory:")]
    store: String,
    /// The bearer token for the admin routes that change or reveal data. Without one they refuse.
    #[arg(long, env = "ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// Queries the database for every request, to compare.
    #[arg(long)]
    no_cache: bool,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Arguments { listen, database, store, admin_token, no_cache } = Arguments::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    catalogue::use_store(store::open(&store)?);
    let database =
        Database::open(&database).with_context(|| format!("cannot open {database:?}"))?;
    let app = api::router(database, !no_cache).merge(metrics()?).nest("/admin", admin(admin_token));

    let listener = tokio::net::TcpListener::bind(listen)
        .await
        .with_context(|| format!("cannot listen on {listen}"))?;
    let stopped = stop_signal()?;
    println!("listening on http://{}", listener.local_addr()?);
    axum::serve(listener, app).with_graceful_shutdown(stopped).await?;
    Ok(memo_runtime::shutdown(Duration::from_secs(10)).await?)
}

fn metrics() -> Result<Router> {
    let seconds = [0.0001, 0.001, 0.01, 0.1, 1.0, 10.0];
    let prometheus = PrometheusBuilder::new().set_buckets(&seconds)?.install_recorder()?;
    metrics::describe_counter!(
        "service_database_queries_total",
        "Queries that reached the database"
    );
    let (caches, upkeep) = (Metrics::install(), prometheus.clone());
    // Without this, a recorder that nobody scrapes keeps every sample.
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(Duration::from_secs(5)).await;
            upkeep.run_upkeep();
        }
    });
    let scrape = async move || {
        caches.publish();
        prometheus.render()
    };
    Ok(Router::new().route("/metrics", get(scrape)))
}

fn admin(token: Option<String>) -> Router {
    let Some(token) = token.filter(|token| !token.is_empty()) else { return Admin::new().router() };
    let expected = format!("Bearer {token}");
    let admin = Admin::new().authorize(move |request, _access| {
        let given = request.headers.get(AUTHORIZATION);
        given.is_some_and(|given| {
            constant_time_eq::constant_time_eq(given.as_bytes(), expected.as_bytes())
        })
    });
    admin.router()
}

/// Ctrl-C, or the SIGTERM of a process manager.
#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
