#![allow(unused)]

use memo_runtime::cached;

#[cached(time = 60)]
async fn f0(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl_secs = 60)]
async fn f1(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(size = 10)]
async fn f2(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(max_size = 10)]
async fn f3(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(unbound)]
async fn f4(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(result = true)]
async fn f5(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(cache_err = true)]
async fn f6(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(sync_writes = "by_key")]
async fn f7(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(convert = r#"{ id }"#)]
async fn f8(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(in_impl = true)]
async fn f9(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(refresh = true)]
async fn f10(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(result_fallback = true)]
async fn f11(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(expires = true)]
async fn f12(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(force_refresh = { true })]
async fn f13(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(with_cached_flag = true)]
async fn f14(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ty = "LruCache<u64, u64>")]
async fn f15(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(key = "String")]
async fn f16(id: u64) -> Result<u64, String> { Ok(id) }

fn main() {}
