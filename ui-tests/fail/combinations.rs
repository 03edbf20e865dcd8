#![allow(unused)]

use memo_runtime::cached;

#[cached(revalidate_window = "30s")]
async fn f0(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(refresh_ahead = 0.8)]
async fn f1(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(sliding)]
async fn f2(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(jitter = 0.1)]
async fn f3(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(stale_while_revalidate = "1m")]
async fn f4(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(stale_if_error = "1m")]
async fn f5(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", wait_for_refresh = "1s")]
async fn f6(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", retry_after = "1s")]
async fn f7(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", inline_refresh)]
async fn f8(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(negative_if = |_| true)]
async fn f9(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(weigher = |_| 1)]
async fn f10(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", revalidate_window = "30s", refresh_ahead = 0.8)]
async fn f11(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", revalidate_window = "30s", sliding)]
async fn f12(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", refresh_ahead = 0.8, sliding)]
async fn f13(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", stale_while_revalidate = "1m", wait_for_refresh = "1s", inline_refresh)]
async fn f14(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = "unbounded", eviction = "lru")]
async fn f15(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = "unbounded", doorkeeper)]
async fn f16(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(skip(id), key = id)]
async fn f17(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(cache = CACHE, ttl = "5m")]
async fn f18(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(cache = CACHE, handle = users)]
async fn f19(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(detach)]
fn f20(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(load_timeout = "1s")]
fn f21(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", stale_while_revalidate = "1m", wait_for_refresh = "1s")]
fn f22(id: u64) -> Result<u64, String> { Ok(id) }

fn main() {}
