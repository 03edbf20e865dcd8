#![allow(unused)]

use memo_runtime::cached;

struct User;

struct DbError;

#[cached]
fn f0(id: u64) -> User { todo!() }

#[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", handle = users)]
async fn f1(id: u64) -> Result<Option<User>, DbError> { todo!() }

#[cached]
async fn f2(id: u64) -> std::rc::Rc<u64> { todo!() }

#[cached(negative_ttl = "15s")]
async fn f3(id: u64) -> u64 { todo!() }

#[cached(negative_ttl = "15s")]
async fn f4(id: u64) -> Result<u64, DbError> { todo!() }

#[cached(negative_ttl = "15s", negative_if = |_| true)]
async fn f5(id: u64) -> Result<Option<u64>, DbError> { todo!() }

#[cached(negative_ttl = "15s", negative_if = |error| error.is_gone())]
async fn f6(id: u64) -> Option<u64> { todo!() }

#[cached(ttl = "5m", stale_if_error = "1h")]
async fn f7(id: u64) -> Option<u64> { todo!() }

#[cached(load_timeout = "1s")]
async fn f8(id: u64) -> u64 { todo!() }

#[cached(load_timeout = "1s")]
async fn f9(id: u64) -> Result<u64, DbError> { todo!() }

#[cached(share_error = |error| error.to_string().into())]
async fn f10(id: u64) -> Result<u64, Box<dyn std::error::Error>> { todo!() }

#[cached(detach)]
async fn f11(id: u64) -> Result<u64, Box<dyn std::error::Error>> { todo!() }

fn main() {}
