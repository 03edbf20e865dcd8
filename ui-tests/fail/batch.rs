#![allow(unused)]

use memo_runtime::cached;

use std::collections::HashMap;

struct Db;

#[cached(batch = idz)]
async fn f0(ids: &[u64]) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids, skip(ids))]
async fn f1(ids: &[u64]) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids)]
async fn f2(ids: [u64; 3]) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids, negative_ttl = "1s", negative_if = |_| true)]
async fn f3(ids: &[u64]) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids, skip(id))]
async fn f4(ids: &[u64], #[cfg(all())] id: u8) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids)]
async fn f5(ids: &[u64]) -> Vec<u64> { todo!() }

#[cached(batch = ids)]
async fn f6(ids: &[u32]) -> HashMap<u64, u64> { todo!() }

#[cached(batch = ids, skip(db))]
async fn f7(db: Db, ids: &[u64]) -> HashMap<u64, u64> { todo!() }

fn main() {}
