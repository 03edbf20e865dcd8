//! One compile reports every bad option, and nothing that follows from one.

#![allow(unused)]

use memo_runtime::{OnceError, cached, invalidates, once};

#[cached(tll = "5m", sliding, wiegher = |key, value| 1, capacity = 0, eviction = "lfu", skip(di))]
async fn f0(id: u64) -> u64 { id }

#[cached(ttl = "soon", revalidate_window = "30s", jitter = 10, weigher = |_| 1, detach)]
fn f1(id: u64) -> u64 { id }

#[cached(sliding, stale_if_error = "1h", version = 2, local_ttl = "1s")]
async fn f2(id: u64) -> Option<u64> { None }

#[cached(max_size = 10, tll = "5m")]
async fn f3(id: u64) -> u64 { id }

#[once(wait = 5, lease = "5s", on_abandoned = "again")]
async fn f4(id: u64) -> Result<u64, OnceError> { Ok(id) }

#[invalidates(users, tags = "users", detatch)]
async fn f5(id: u64) {}

#[cached(detach)]
fn f6(name: &str) -> futures::future::BoxFuture<'static, usize> {
    let length = name.len();
    futures::FutureExt::boxed(async move { length })
}

fn main() {}
