#![allow(unused)]

use memo_runtime::codec::Raw;
use memo_runtime::{cached, store};

#[derive(Clone, Hash, PartialEq, Eq)]
struct Plain;

const URL: &str = "memory:";

#[cached(version = 2)]
async fn f0() -> u64 { todo!() }

#[cached(codec = Raw)]
async fn f1() -> String { todo!() }

#[cached(local_ttl = "1s")]
async fn f2() -> u64 { todo!() }

#[cached(store = store::open(URL), single_flight = false)]
async fn f3() -> u64 { todo!() }

#[cached(store = "memory:")]
async fn f4() -> u64 { todo!() }

#[cached(store = store::open(URL), codec = "json")]
async fn f5() -> u64 { todo!() }

#[cached(redis = true)]
async fn f6() -> u64 { todo!() }

#[cached(store = URL)]
async fn f7() -> u64 { todo!() }

#[cached(store = store::open(URL))]
async fn f8(id: Plain) -> u64 { todo!() }

#[cached(store = store::open(URL))]
async fn f9() -> Plain { todo!() }

#[cached(store = store::open(URL), codec = Raw)]
async fn f10() -> u64 { todo!() }

fn main() {}
