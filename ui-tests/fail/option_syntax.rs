#![allow(unused)]

use memo_runtime::cached;

#[cached(tll = "5m")]
async fn f0(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(window = "5m")]
async fn f1(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(frobnicate)]
async fn f2(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", ttl = "1m")]
async fn f3(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl)]
async fn f4(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl =)]
async fn f5(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m" capacity = 3)]
async fn f6(id: u64) -> Result<u64, String> { Ok(id) }

#[cached("5m")]
async fn f7(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(sliding = 1)]
async fn f8(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(skip = id)]
async fn f9(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(skip("id"))]
async fn f10(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(handle = "users")]
async fn f11(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(tags = "users")]
async fn f12(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(crate = 3)]
async fn f13(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(on_remove = |key| ())]
async fn f14(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl_from = "5m")]
async fn f15(id: u64) -> Result<u64, String> { Ok(id) }

fn main() {}
