#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::fmt::Display;
use std::hash::Hash;
use std::marker::PhantomData;
use std::str::FromStr;
use std::sync::Arc;

use memo_runtime::cached;
use support::{assert_send, run};

trait Db {
    type Error;
    fn read(&self) -> Result<u64, Self::Error>;
}

struct Local<'a>(&'a str);

impl<'a> Db for Local<'a> {
    type Error = &'a str;

    fn read(&self) -> Result<u64, &'a str> {
        if self.0.is_empty() { Ok(run()) } else { Err(self.0) }
    }
}

#[cached(skip(db))]
fn unbounded<D: Db>(db: Arc<D>, id: u64) -> Result<u64, D::Error> {
    db.read()
}

#[cached(skip(db), ttl = "5m", revalidate_window = "30s")]
async fn refreshed<D>(db: Arc<D>, id: u64) -> Option<u64>
where
    D: Db + Send + Sync + 'static,
{
    db.read().ok()
}

#[cached(handle = parsed)]
fn parse<T: FromStr + Clone + Send + Sync + 'static>(text: &str) -> Option<(T, u64)> {
    Some((text.parse().ok()?, run()))
}

/// Neither the key nor the value shows the type.
#[cached(handle = sizes)]
fn size<T, const N: usize>() -> u64 {
    run() + (size_of::<T>() * N) as u64 * 0
}

#[cached]
fn generic_key<K: Hash + Eq + Clone + Send + Sync + 'static>(owned: K, borrowed: &K) -> u64 {
    run()
}

struct Repo<T>(PhantomData<T>);

impl<T> Repo<T> {
    #[cached(skip(self))]
    fn method(&self, id: u64) -> u64 {
        run()
    }

    #[cached(handle = associated_cache)]
    async fn associated(id: u64) -> u64 {
        run()
    }
}

#[cached(ttl = "5m", revalidate_window = "30s", handle = lifetimes_cache)]
async fn lifetimes<'a, 'b>(a: &'a str, b: Option<&'b [u8]>) -> u64
where
    'a: 'b,
{
    run() + (a.len() + b.map_or(0, <[u8]>::len)) as u64 * 0
}

#[cached(key = name.as_ref())]
fn opaque(name: impl AsRef<str>) -> u64 {
    run()
}

#[cached(key = (a.to_string(), b.to_string()), detach)]
async fn opaque_detached(
    a: impl Display + Clone + Send + 'static,
    b: &(impl Display + Clone + Send + Sync + 'static),
) -> (String, u64) {
    (a.to_string() + &b.to_string(), run())
}

#[tokio::main]
async fn main() {
    let text = String::new();
    assert_caches!(unbounded(Arc::new(Local(&text)), 1), unbounded(Arc::new(Local(&text)), 2));
    assert_eq!(unbounded(Arc::new(Local(&String::from("down"))), 3), Err("down"));
    let db = Arc::new(Local(""));
    assert_caches!(assert_send(refreshed(db.clone(), 1)).await, refreshed(db.clone(), 2).await);

    assert_caches!(parse::<u8>("1").unwrap().1, parse::<i8>("1").unwrap().1);
    assert_eq!(parsed::<u8>().get("1"), Some(parse::<u8>("1")));
    assert_eq!(parsed::<u16>().get("1"), None);
    assert_caches!(size::<u8, 1>(), size::<i8, 1>(), size::<u8, 2>());
    assert_eq!(sizes::<u8, 2>().get(()), Some(size::<u8, 2>()));
    assert_caches!(generic_key(1u8, &1), generic_key(1u8, &2), generic_key(1i8, &1));

    assert_caches!(Repo::<u8>(PhantomData).method(1), Repo::<i8>(PhantomData).method(1));
    Repo::<u8>::associated_cache().set(1, 1_000).await.unwrap();
    assert_eq!(Repo::<u8>::associated(1).await, 1_000);
    assert_caches!(Repo::<i8>::associated(1).await, Repo::<u8>::associated(1).await);
    assert_eq!(Repo::<i8>::associated_cache().name(), "generics::Repo<i8>::associated".replace("generics", module_path!()));

    assert_caches!(assert_send(lifetimes(&text, None)).await, lifetimes(&text, Some(b"")).await);
    assert!(lifetimes_cache().get((&text, None)).await.is_some());
    assert_caches!(opaque("a"), opaque("b"), opaque(String::from("a")));
    assert_caches!(opaque_detached(1, &2).await, opaque_detached(2, &1).await);
}
