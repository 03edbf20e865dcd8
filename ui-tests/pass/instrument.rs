#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use memo_runtime::cached;
use support::run;
use tracing::instrument;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

static SPANS: AtomicUsize = AtomicUsize::new(0);

struct Count;

impl<S: tracing::Subscriber> Layer<S> for Count {
    fn on_new_span(&self, _: &tracing::span::Attributes<'_>, _: &tracing::Id, _: Context<'_, S>) {
        SPANS.fetch_add(1, Ordering::Relaxed);
    }
}

fn in_span() -> u64 {
    assert!(tracing::Span::current().id().is_some());
    run()
}

#[instrument]
#[cached]
fn sync_above(id: u64) -> u64 {
    in_span()
}

#[cached]
#[instrument]
fn sync_below(id: u64) -> u64 {
    in_span()
}

#[instrument(ret, err)]
#[cached]
fn sync_events(id: u64) -> Result<u64, String> {
    Ok(in_span())
}

#[instrument(ret, err)]
#[cached(ttl = "5m", revalidate_window = "30s")]
async fn async_above(name: &str, (a, b): (u8, u8)) -> Result<u64, String> {
    Ok(in_span())
}

#[cached(ttl = "5m", revalidate_window = "30s")]
#[instrument]
async fn async_below(name: &str) -> u64 {
    if name.len() > 9 { Box::pin(async_below("")).await } else { in_span() }
}

#[derive(Debug, Clone, Hash, PartialEq, Eq)]
struct Repo;

#[async_trait]
trait Users {
    async fn above(&self, id: u64) -> u64;
    async fn below(&self, id: u64) -> u64;
}

#[async_trait]
impl Users for Repo {
    #[instrument]
    #[cached(ttl = "5m", revalidate_window = "30s")]
    async fn above(&self, id: u64) -> u64 {
        in_span()
    }

    #[cached]
    #[instrument]
    async fn below(&self, id: u64) -> u64 {
        in_span()
    }
}

macro_rules! assert_span_per_call {
    ($($call:expr),*) => {$(
        SPANS.store(0, Ordering::Relaxed);
        assert_caches!($call);
        assert_eq!(SPANS.load(Ordering::Relaxed), 2, stringify!($call));
    )*};
}

#[tokio::main]
async fn main() {
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Count)).unwrap();
    assert_span_per_call!(sync_above(1), sync_below(1), sync_events(1));
    assert_span_per_call!(async_above("a", (1, 2)).await, async_below("a").await);
    assert_span_per_call!(Repo.above(1).await, Repo.below(1).await);
}
