//! `follow`, `tags_from`, `when`, `gather`, `max_batch`, `max_loads`, `carry`, `local_fallback` and `share_error`.

#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use memo_runtime::{OnceError, cached, invalidate_tag, once, store};
use support::{assert_send, run};

const LIMIT: usize = 2;

tokio::task_local!(static TENANT: u8);

#[cached(tags_from = |list| list.iter().map(|id| format!("item:{id}")))]
async fn list(id: u64) -> Result<Option<Arc<[u64]>>, String> {
    Ok(Some(Arc::new([id, run() + 1_000])))
}

fn tags_of(_: &u64) -> Option<&'static str> {
    Some("named")
}

#[cached(tags_from = tags_of, follow = false)]
fn named_tags() -> u64 {
    run()
}

#[cached(tags_from = |value: &u64| { if *value == u64::MAX { return vec![]; } vec!["early"] })]
fn early_return() -> u64 {
    run()
}

#[cached(follow, max_loads = LIMIT)]
async fn page(id: u64) -> u64 {
    list(id).await.unwrap();
    run()
}

#[cached(when = id.is_some(), key = id.unwrap())]
fn optional(id: Option<u64>) -> u64 {
    run()
}

#[once(when = key.is_some(), key = key, carry = [TENANT])]
async fn charge(key: Option<&str>) -> Result<(u8, u64), OnceError> {
    Ok((TENANT.get(), run()))
}

#[cached(carry = [TENANT], detach)]
async fn tenant() -> u8 {
    TENANT.get()
}

/// Each key's value is the size of the run that loaded it.
#[cached(batch = ids, gather = "2ms", max_batch = LIMIT + 1, when = !org.is_empty())]
async fn sizes(org: &str, ids: &[u64]) -> BTreeMap<u64, usize> {
    ids.iter().map(|&id| (id, ids.len())).collect()
}

#[cached(ttl = "5m", stale_if_error = "1h", store = store::open("memory:"), local_fallback)]
async fn shared(id: u64) -> Result<u64, String> {
    Ok(run())
}

#[cached(share_error, negative_ttl = "1m")]
async fn any_error() -> anyhow::Result<u64> {
    anyhow::bail!("{}", run())
}

#[cached(share_error, negative_ttl = "1m")]
fn io_error() -> std::io::Result<u64> {
    Err(std::io::Error::other(run().to_string()))
}

#[cached(share_error, negative_ttl = "1m")]
fn boxed_error() -> Result<u64, Box<dyn std::error::Error + Send + Sync>> {
    Err(run().to_string().into())
}

struct Repo(bool);

#[async_trait]
trait Reads {
    async fn read(&self, id: u64) -> u64;
}

#[async_trait]
impl Reads for Repo {
    #[cached(skip(self), when = self.0, follow)]
    async fn read(&self, id: u64) -> u64 {
        page(id).await + run()
    }
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn main() {
    let _scope = memo_runtime::test_util::Scope::new().enter();
    let all = async || [Repo(true).read(1).await, assert_send(page(1)).await, named_tags(), early_return()];
    let before = all().await;
    assert_eq!(all().await, before);
    for tag in ["item:1", "named", "early"] {
        invalidate_tag(tag).await.unwrap();
    }
    assert!(all().await.iter().zip(before).all(|(&new, old)| new != old));
    assert_ne!(Repo(false).read(1).await, Repo(false).read(1).await);

    assert_caches!(optional(Some(1)), optional(Some(2)));
    assert_ne!(optional(None), optional(None));
    TENANT.scope(7, async {
        assert_caches!(charge(Some("a")).await, charge(Some("b")).await);
        assert_ne!(charge(None).await, charge(None).await);
        assert_eq!(tenant().await, 7);
    }).await;

    let (one, other) = tokio::join!(sizes("a", &[1]), sizes("a", &[2]));
    assert_eq!((one[&1], other[&2]), (2, 2));
    assert_eq!(sizes("b", &[1, 2, 3, 4]).await.into_values().max(), Some(3));

    assert_caches!(shared(1).await, shared(2).await);
    assert_caches!(any_error().await.unwrap_err().to_string());
    assert_caches!(io_error().unwrap_err().to_string());
    assert_caches!(boxed_error().unwrap_err().to_string());
}
