//! `follow`, `tags_from`, `when`, `gather`, `max_batch`, `max_loads`, `carry`, `local_fallback` and `share_error`.

#![allow(unused)]

use std::collections::HashMap;
use std::rc::Rc;

use memo_runtime::{OnceError, cached, once, store};

struct Unique;
type Map = HashMap<u64, u64>;
const PLAIN: u8 = 0;

tokio::task_local! {
    static TENANT: u8;
    static LOCAL: Unique;
}

#[cached(ttl = "5m", sliding, follow)]
async fn f0(id: u64) -> u64 { id }

#[cached(follow = users)]
async fn f1(id: u64) -> u64 { id }

#[cached(tags_from = ["users"])]
async fn f2(id: u64) -> u64 { id }

#[cached(tags_from = |key, value| [value])]
async fn f3(id: u64) -> u64 { id }

#[cached(tags_from = |value| [format!("{id}:{value}")])]
async fn f4(id: u64) -> u64 { id }

#[cached(tags_from = |value| format!("user:{value}"))]
async fn f5(id: u64) -> u64 { id }

#[cached(tags_from = |value| [Unique])]
async fn f6(id: u64) -> u64 { id }

#[cached(when = id)]
async fn f7(id: u64) -> u64 { id }

#[cached(when = |id| id > 0)]
async fn f8(id: u64) -> u64 { id }

#[once(when = "id > 0")]
async fn f9(id: u64) -> Result<u64, OnceError> { Ok(id) }

#[cached(gather = "2ms")]
async fn f10(id: u64) -> u64 { id }

#[cached(max_batch = 500)]
async fn f11(id: u64) -> u64 { id }

#[cached(batch = ids, max_batch = 0)]
async fn f12(ids: &[u64]) -> Map { todo!() }

#[cached(batch = ids, gather = 2)]
async fn f13(ids: &[u64]) -> Map { todo!() }

#[cached(batch = ids, gather = "2ms", single_flight = false)]
async fn f14(ids: &[u64]) -> Map { todo!() }

#[cached(batch = ids, gather = "2ms", key = ids + org)]
async fn f15(org: u64, ids: &[u64]) -> Map { todo!() }

#[cached(batch = names, gather = "2ms")]
async fn f16(names: &[&str]) -> HashMap<String, u64> { todo!() }

#[cached(max_loads = 0)]
async fn f17(id: u64) -> u64 { id }

#[cached(max_loads = "32")]
async fn f18(id: u64) -> u64 { id }

#[cached(carry = TENANT, detach)]
async fn f19(id: u64) -> u64 { id }

#[cached(carry = [TENANT])]
fn f20(id: u64) -> u64 { id }

#[cached(carry = [PLAIN], detach)]
async fn f21(id: u64) -> u64 { id }

#[cached(carry = [LOCAL], detach)]
async fn f22(id: u64) -> u64 { id }

#[cached(ttl = "5m", stale_if_error = "1h", local_fallback)]
async fn f23(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(ttl = "5m", store = store::open("memory:"), local_fallback)]
async fn f24(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(local_fallback)]
async fn f25(id: u64) -> Result<u64, String> { Ok(id) }

#[cached(share_error)]
async fn f26(id: u64) -> u64 { id }

#[cached(share_error)]
async fn f27(id: u64) -> Result<u64, Unique> { Ok(id) }

#[cached(share_error)]
async fn f28(id: u64) -> Result<u64, std::num::ParseIntError> { Ok(id) }

#[once(carry = [TENANT])]
fn f29(id: u64) -> Result<u64, OnceError> { Ok(id) }

fn main() {}
