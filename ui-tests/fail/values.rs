#![allow(unused)]

use memo_runtime::cached;

#[cached(ttl = "300")]
async fn f0(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = 300)]
async fn f1(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = 5m)]
async fn f2(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5M")]
async fn f3(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5 fortnights")]
async fn f4(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "1h 30")]
async fn f5(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "1 30m")]
async fn f6(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "-5s")]
async fn f7(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "soon")]
async fn f8(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "99999999999999999999s")]
async fn f9(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = true)]
async fn f10(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "0s")]
async fn f11(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(load_timeout = "0s")]
async fn f12(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", revalidate_window = "10m")]
async fn f13(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", jitter = 1.5)]
async fn f14(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", jitter = 10)]
async fn f15(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", refresh_ahead = 1.0)]
async fn f16(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = 0)]
async fn f17(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = -1)]
async fn f18(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = "lots")]
async fn f19(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(eviction = "lfu")]
async fn f20(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = id)]
async fn f21(id: u64) -> Result<u64, String> { Ok(id) }

fn main() {}
