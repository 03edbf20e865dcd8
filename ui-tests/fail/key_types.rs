#![allow(unused)]

use memo_runtime::cached;

struct Db;

#[derive(Clone)]
struct Filter;

#[cached]
fn f0(db: &Db, id: u64) {}

#[cached(ttl = "5m", revalidate_window = "30s")]
async fn f1(filter: Filter) {}

#[cached(key = (id, filter.0))]
fn f2(id: u64, filter: (Filter,)) {}

#[cached(handle = filters)]
fn f3(filter: Filter) {}

#[cached]
fn f4<T>(item: T) {}

impl Db {
    #[cached]
    async fn user(&self, id: u64) {}
}

fn main() {}
