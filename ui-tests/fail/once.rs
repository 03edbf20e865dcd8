#![allow(unused)]

use memo_runtime::{OnceError, once, store};

#[derive(Clone)]
struct Plain;
struct Unique;
type Done = Result<u64, OnceError>;

#[once]
async fn f0(id: u64) -> u64 { todo!() }

#[once]
async fn f1(id: u64) -> Result<u64, String> { todo!() }

#[once]
async fn f2(id: u64) -> Result<Unique, OnceError> { todo!() }

#[once(store = store::open("memory:"))]
async fn f3(id: u64) -> Done { todo!() }

#[once(lease = "5s")]
async fn f4(id: u64) -> Done { todo!() }

#[once(name = "f", store = store::open("memory:"), capacity = 10)]
async fn f5(id: u64) -> Done { todo!() }

#[once(on_abandoned = "again")]
async fn f6(id: u64) -> Done { todo!() }

#[once(tll = "1h")]
async fn f7(id: u64) -> Done { todo!() }

#[once(ttl = "0s")]
async fn f8(id: u64) -> Done { todo!() }

#[once(key = id)]
async fn f9(id: u64, body: Plain) -> Done { todo!() }

#[once(name = "f", key = id, store = store::open("memory:"))]
async fn f10(id: u64, body: Plain) -> Done { todo!() }

#[once(skip(gateway))]
async fn f11(gateway: &Unique, id: u64) -> Done { todo!() }

#[once(skip(log))]
async fn f12(log: &mut String, id: u64) -> Done { todo!() }

#[once(key = id)]
fn f13(log: &mut String, id: u64) -> Done { todo!() }

#[once(key = id, skip(gatway))]
async fn f14(gateway: Plain, id: u64) -> Done { todo!() }

#[once(revalidate_window = "1s")]
async fn f15(id: u64) -> Done { todo!() }

#[once]
async fn f16(id: u64, amount: f64) -> Done { todo!() }

fn main() {}
