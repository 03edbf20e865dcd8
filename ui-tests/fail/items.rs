#![allow(unused)]

use memo_runtime::cached;

#[cached]
struct Users;

#[cached]
impl Users {}

#[cached]
const fn constant(id: u64) -> u64 { id }

#[cached]
fn opaque(id: u64) -> impl Iterator<Item = u64> { 0..id }

#[cached]
fn borrowed(name: &str) -> Option<&str> { Some(name) }

#[cached]
fn never() -> ! { loop {} }

#[cached(handle = same)]
fn same() {}

#[cached(handle = names)]
fn name(_: impl AsRef<str>) {}

trait Source {
    #[cached]
    fn declared(&self) -> u64;
}

#[async_trait::async_trait]
trait Remote {
    #[cached(handle = fetches, skip(self))]
    async fn fetch(&self) {}
}

/// The items are still there, and a handle causes no second error.
#[cached(ttl = "300", handle = users)]
fn user(id: u64) -> u64 { id }

fn main() {
    let _: (Users, u64, u64) = (Users, constant(1), user(1));
    users().invalidate(1).unwrap();
}
