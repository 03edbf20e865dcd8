#![allow(unused)]

use memo_runtime::cached;

const SECONDS: u64 = 300;
const SHARE: f64 = 0.5;

#[cached(ttl = SECONDS)]
async fn f0(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(capacity = SHARE)]
async fn f1(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(eviction = SECONDS)]
async fn f2(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", jitter = SECONDS)]
async fn f3(id: u64) -> Result<u64, String> { Ok(id) }

fn main() {}
