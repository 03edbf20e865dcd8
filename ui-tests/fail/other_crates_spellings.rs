//! `pass/from_cached.rs` has what these errors say to write.

#![allow(unused)]

use memo_runtime::{cached, once};

type Row = Result<u64, String>;

#[cached(max_size = 1_000, ttl_secs = 60, sync_writes = "by_key", sync_writes_buckets = 8, key = "String", convert = r#"{ format!("{org}:{id}") }"#)]
async fn f0(org: &str, id: u64) -> Result<Option<u64>, String> { todo!() }

#[cached(time = 60, size = 10, time_refresh = true, result = true)]
async fn f1(id: u64) -> Row { todo!() }

#[cached(ttl = "Duration::from_secs(60)")]
async fn f2(id: u64) -> Row { todo!() }

#[cached(ttl = "LIFETIME", refresh = true, cache_none = true, name = "USERS")]
async fn f3(id: u64) -> Option<u64> { todo!() }

#[cached(unbound, cache_err = true, sync_lock = "mutex", unsync_reads = false, companions = false, companions_vis = "pub")]
async fn f4(id: u64) -> Result<Option<u64>, String> { todo!() }

#[cached(ttl_millis = 1500, result_fallback = true, sync_writes = false)]
async fn f5(id: u64) -> Row { todo!() }

#[cached(sync_writes = true, key = "String", convert = { name.into() })]
async fn f6(name: &str) -> Row { todo!() }

#[cached(expires = true, max_size = 10, shards = 4)]
async fn f7(id: u64) -> Row { todo!() }

#[cached(key = "u64", convert = "{ id }", force_refresh = { is_stale })]
fn f8(id: u64, is_stale: bool) -> Row { todo!() }

#[cached(with_cached_flag = true, option = true)]
async fn f9(id: u64) -> Option<u64> { todo!() }

#[cached(ty = "LruCache<u64, u64>", create = "{ LruCache::new(10) }", convert = "{ id }")]
async fn f10(id: u64) -> Row { todo!() }

#[cached(redis = true, ttl_secs = 30, cache_prefix_block = { "users" }, map_error = r#"|e| e.to_string()"#)]
async fn f11(id: u64) -> Row { todo!() }

#[cached(disk = true, disk_dir = "/var/cache/app", durable = false)]
fn f12(id: u64) -> Row { todo!() }

#[once(ttl_secs = 60, sync_writes = true, cache_none = true)]
fn f13(id: u64) -> Option<u64> { todo!() }

#[once(ttl = "Duration::from_secs(60)")]
fn f14() -> u64 { todo!() }

// Options that only memo has show that its defaults are wanted.
#[cached(ttl = "5m", revalidate_window = "30s", max_size = 10, tags = [format!("user:{id}")])]
async fn f15(id: u64) -> Result<Option<u64>, String> { todo!() }

#[once(key = id, ttl_secs = 60)]
async fn f16(id: u64) -> Row { todo!() }

#[cached(max_capacity = 10, time_to_idle = Duration::from_secs(60))]
async fn f17(id: u64) -> Row { todo!() }

#[cached(key = "String")]
async fn f18(id: u64) -> Row { todo!() }

struct Repo;

impl Repo {
    #[cached(in_impl = true)]
    fn f19(&self, id: u64) -> Row { todo!() }
}

fn main() {}
