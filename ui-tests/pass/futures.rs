//! Functions that are not `async` and return a future.

#![deny(warnings)]

#[path = "../support.rs"]
#[macro_use]
mod support;

use std::collections::HashMap;
use std::error::Error;
use std::future::ready;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, LocalBoxFuture};
use memo_runtime::{Cache, OnceError, cached, invalidates, once};
use support::{assert_send, run};
use tower::Service;
use tracing::instrument;

type Reply<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

#[cached(handle = users)]
fn user(id: u64) -> impl Future<Output = u64> + Send {
    async { run() }
}

#[cached(ttl = "1h", refresh_ahead = 0.9, handle = names)]
fn borrows(name: &str) -> impl Future<Output = Result<u64, Box<dyn Error>>> + Send + '_ {
    async move { Ok(run() + u64::try_from(name.len())?) }
}

#[cached(handle = lengths, tags = [name], when = !name.is_empty())]
fn captures_nothing(name: &str, scale: f64) -> impl Future<Output = u64> + Send + use<> {
    let length = name.len() as f64;
    async move { run() * 1_000 + (length * scale) as u64 }
}

#[cached]
fn key_only(name: &str) -> impl Future<Output = u64> + 'static {
    async { run() }
}

#[cached(detach)]
fn forwards(id: u64) -> impl Future<Output = u64> + Unpin {
    ready(run())
}

#[cached]
fn branches(id: u64) -> BoxFuture<'static, Option<u64>> {
    if id == 0 {
        return ready(None).boxed();
    }
    let id = run();
    Box::pin(async move { Some(id) })
}

#[cached(handle = aliases)]
fn aliased(name: &str) -> Reply<'_, Result<u64, String>> {
    let number = run();
    Box::pin(async move { Ok(number) })
}

#[cached(batch = ids, handle = rows)]
fn many(ids: &[u64]) -> impl Future<Output = HashMap<u64, u64>> + Send + '_ {
    let pairs = ids.iter().map(|&id| (id, run()));
    async move { pairs.collect() }
}

#[instrument]
#[cached]
fn span_above(id: u64) -> impl Future<Output = u64> {
    let number = run();
    async move { number + id }
}

/// The shape of sqlx's trait.
trait Acquire<'c> {
    type Connection: Send;
    fn acquire(self) -> BoxFuture<'c, Self::Connection>;
}

impl<'c> Acquire<'c> for &'c mut u8 {
    type Connection = &'c mut u8;
    fn acquire(self) -> BoxFuture<'c, &'c mut u8> {
        Box::pin(ready(self))
    }
}

#[cached(skip(db))]
fn query<'a, 'c, A>(db: A, id: u64) -> impl Future<Output = u64> + Send + 'a
where
    A: Acquire<'c> + Send + 'a,
{
    async move {
        let _connection = db.acquire().await;
        run()
    }
}

#[invalidates(users(id))]
fn update<'a, 'c>(db: impl Acquire<'c> + Send + 'a, id: u64) -> impl Future<Output = ()> + Send + 'a {
    async move { drop(db.acquire().await) }
}

#[once]
fn pay(id: u64) -> impl Future<Output = Result<u64, OnceError>> + Send {
    async move { Ok(run()) }
}

#[once]
#[invalidates(users(1))]
#[allow(mismatched_lifetime_syntaxes)]
fn hidden_lifetime(id: &str) -> BoxFuture<Result<usize, OnceError>> {
    Box::pin(async move { Ok(id.len()) })
}

#[invalidates(users(id))]
fn local_output(id: u64) -> impl Future<Output = Result<(), Box<dyn Error>>> + Send {
    async { Err("none".into()) }
}

#[cached(key = name.as_ref())]
fn converts(name: impl AsRef<str>) -> BoxFuture<'static, u64> {
    let length = name.as_ref().len() as u64;
    Box::pin(async move { run() * 10 + length })
}

mod tonic {
    type BoxFuture<T, E> = super::Reply<'static, Result<T, E>>;

    #[memo_runtime::cached]
    pub fn read(id: u64) -> BoxFuture<u64, String> {
        Box::pin(async { Ok(super::run()) })
    }

    #[memo_runtime::invalidates(super::users(id))]
    pub fn write(id: u64) -> BoxFuture<u64, std::rc::Rc<u8>> {
        Box::pin(async move { Ok(id) })
    }
}

struct Repo {
    tenant: u64,
    cache: Cache<(u64, String), u64>,
}

impl Repo {
    #[cached(cache = self.cache, key = (self.tenant, name))]
    fn find(&self, name: &str) -> BoxFuture<'static, u64> {
        let tenant = self.tenant;
        async move { run() + tenant }.boxed()
    }

    #[cached(skip(self))]
    fn holds_only_self(&self, name: &str) -> BoxFuture<'_, u64> {
        let name = name.to_owned();
        Box::pin(async move { run() * 10 + self.tenant + name.len() as u64 })
    }

    #[once(key = id, skip(self))]
    #[invalidates(users(self.tenant))]
    fn charge(&self, id: &str, cents: u64) -> Reply<'static, Result<u64, OnceError>> {
        let tenant = self.tenant;
        Box::pin(async move { Ok(run() + tenant + cents) })
    }

    #[invalidates(users(self.tenant), detach)]
    fn touch_later(&self) -> Reply<'static, u64> {
        let tenant = self.tenant;
        Box::pin(async move { tenant })
    }

    #[invalidates(users(self.tenant))]
    fn touch(&self) -> impl Future<Output = Rc<u8>> + Send + Sync + use<> {
        async { Rc::new(1) }
    }
}

trait Source {
    type Future: Future<Output = u64>;
    fn named(&self, id: u64) -> Self::Future;
    fn opaque(&self, id: u64) -> impl Future<Output = u64> + Send;
}

impl Source for Repo {
    type Future = Reply<'static, u64>;

    #[cached(key = (self.tenant, id))]
    fn named(&self, id: u64) -> Self::Future {
        Box::pin(async { run() })
    }

    #[cached(skip(self))]
    fn opaque(&self, id: u64) -> impl Future<Output = u64> + Send {
        self.named(run())
    }
}

/// Nothing says that the response or the error is `Send` or `'static`.
struct Layer<S>(S);

impl<S: Service<u64, Future: Send + 'static>> Service<u64> for Layer<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(cx)
    }

    #[invalidates(users(id))]
    fn call(&mut self, id: u64) -> Self::Future {
        let response = self.0.call(id);
        Box::pin(async move { response.await })
    }
}

#[invalidates(users(id))]
fn local(id: u64) -> LocalBoxFuture<'static, Rc<u8>> {
    ready(Rc::new(1)).boxed_local()
}

#[invalidates(users(id))]
fn shareable(id: u64) -> impl Future<Output = impl Sized> + Send + Sync + Unpin {
    ready(1)
}

#[invalidates(users(id), detach)]
fn detached(id: u64, note: &str) -> impl Future<Output = usize> + Send {
    let length = note.len();
    async move { length }
}

#[once]
#[invalidates(users(1), detach)]
async fn countdown(n: u8) -> Result<(), OnceError> {
    if n > 0 { Box::pin(countdown(n - 1)).await } else { Ok(()) }
}

/// Its name is a stream's, and it is none.
#[invalidates(users(1))]
async fn connects() -> Option<std::net::TcpStream> {
    None
}

macro_rules! assert_invalidates {
    ($($write:expr),* $(,)?) => {$(
        let before = user(1).await;
        let _ = $write.await;
        assert_ne!(user(1).await, before, stringify!($write));
    )*};
}

#[tokio::main]
async fn main() {
    let repo = Repo { tenant: 1, cache: Cache::builder().build().unwrap() };
    assert_caches!(assert_send(user(1)).await, user(2).await);
    assert_caches!(borrows("a").await.unwrap(), borrows("b").await.unwrap());
    assert_caches!(captures_nothing("a", 1.0).await, captures_nothing("a", 2.0).await);
    assert_ne!(captures_nothing("", 1.0).await, captures_nothing("", 1.0).await);
    assert_caches!(key_only("a").await, key_only("b").await);
    assert_caches!(forwards(1).await, forwards(2).await);
    assert_caches!(branches(1).await, branches(0).await);
    assert_caches!(aliased("a").await, aliased("b").await);
    assert_caches!(many(&[1, 2]).await, many(&[1, 3]).await);
    assert_caches!(converts("a").await, converts(String::from("b")).await);
    assert_caches!(tonic::read(1).await, tonic::read(2).await);
    assert_caches!(span_above(0).await);
    assert_caches!(query(&mut 0, 1).await, query(&mut 0, 2).await);
    assert_caches!(pay(1).await.unwrap(), pay(2).await.unwrap());
    assert_caches!(repo.find("a").await, repo.find("b").await);
    assert_caches!(repo.holds_only_self("a").await, repo.holds_only_self("b").await);
    assert_caches!(repo.charge("a", 1).await.unwrap(), repo.charge("b", 1).await.unwrap());
    assert_caches!(repo.named(1).await, repo.named(2).await);
    assert_caches!(repo.opaque(1).await, repo.opaque(2).await);

    assert_eq!(names().get("a").await.unwrap().ok(), borrows("a").await.ok());
    assert_eq!(aliases().get("a").await, Some(aliased("a").await));
    assert_eq!(rows().get(1).await, Some(many(&[1]).await.remove(&1)));
    let before = captures_nothing("a", 1.0).await;
    assert_eq!(lengths().get(("a", 1.0)).await, Some(before));
    memo_runtime::invalidate_tag("a").await.unwrap();
    assert_ne!(captures_nothing("a", 1.0).await, before);

    assert_invalidates!(
        update(&mut 0, 1),
        repo.charge("c", 1),
        repo.touch(),
        repo.touch_later(),
        tonic::write(1),
        hidden_lifetime("a"),
        local_output(1),
        Layer(tower::service_fn(|id| ready(Ok::<u64, ()>(id)))).call(1),
        local(1),
        shareable(1),
        detached(1, "a"),
        countdown(2),
        connects(),
    );
}
