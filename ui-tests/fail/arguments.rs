#![allow(unused)]

use memo_runtime::cached;

struct Db;

#[cached(skip(bd))]
fn f0(db: &Db, id: u64) {}

#[cached(skip(pool))]
fn f1(db: &Db, id: u64) {}

#[cached(skip(self))]
fn f2() {}

#[cached]
fn f3(#[cfg(all())] id: u64) {}

#[cached(skip(id), detach)]
async fn f4(#[cfg(all())] id: u64) {}

#[cached(ttl = "5m", revalidate_window = "30s", skip(db))]
async fn f5(db: &mut Db) {}

#[cached(detach)]
async fn f6(names: &[&str]) {}

#[cached(ttl = "5m", revalidate_window = "30s", skip(db))]
async fn f7(db: &Db, id: u64) {}

#[cached(ttl = "5m", revalidate_window = "30s", skip(db))]
async fn f8(db: Db, id: u64) {}

#[cached(detach, skip(db))]
async fn f9(db: Option<&Db>, id: u64) {}

fn main() {}
