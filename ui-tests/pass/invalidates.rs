#![deny(warnings)]

#[path = "../support.rs"]
mod support;

use std::collections::HashMap;
use std::fmt::Display;
use std::rc::Rc;

use async_trait::async_trait;
use futures::future::BoxFuture;
use memo_runtime::{OnceError, cached, invalidates, once};
use support::{assert_send, run};
use tracing::instrument;

mod db {
    #[memo_runtime::cached(handle = users)]
    pub async fn user(id: u64) -> u64 {
        super::run()
    }

    pub async fn save(_: u64) {}
}

use db::users;

#[cached(handle = by_name)]
fn named(name: String) -> u64 {
    run()
}

#[cached(handle = settings)]
fn setting() -> u64 {
    run()
}

#[cached(batch = ids, handle = rows)]
fn many(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|&id| (id, run())).collect()
}

#[cached(handle = sizes)]
fn size<T: 'static>(id: u64) -> u64 {
    run()
}

#[invalidates(by_name(name), settings(), rows(1), sizes::<u8>(1))]
fn other_handles(name: String) -> String {
    name
}

struct Path(u64);

#[invalidates(crate::db::users(id))]
async fn patterns(Path(id): Path, _: u8, #[cfg(any())] absent: u8) -> Result<impl Display, String> {
    if id == 0 {
        return Err("none".parse::<u8>().map_err(|error| error.to_string())?.to_string());
    }
    Ok(id)
}

#[invalidates(users(1))]
async fn coerces(text: &str) -> Box<dyn Display + Send + '_> {
    if text.is_empty() {
        return Box::new(0);
    }
    Box::new(text)
}

#[invalidates(users(1))]
async fn not_send(shared: Rc<u8>) -> Rc<u8> {
    tokio::task::yield_now().await;
    shared
}

#[invalidates(users(1))]
fn boxed(id: u64) -> BoxFuture<'static, ()> {
    Box::pin(async move { db::save(id).await })
}

#[invalidates(users(1), detach)]
async fn opaque(path: &str) -> impl Display + Send + use<> {
    path.len()
}

#[invalidates(users(1), detach)]
async fn countdown(n: u8) {
    if n > 0 {
        Box::pin(countdown(n - 1)).await;
    }
}

#[once]
#[instrument]
#[invalidates(users(id), detach)]
async fn save(id: u64) -> Result<(), OnceError> {
    db::save(id).await;
    Ok(())
}

#[once]
#[invalidates(users(id))]
fn sync_once(id: u64) -> Result<(), OnceError> {
    Ok(())
}

#[instrument(ret)]
#[invalidates(users(id))]
async fn span_above(id: u64) -> u64 {
    id
}

#[invalidates(users(id))]
#[instrument(ret)]
fn span_below(id: u64) -> u64 {
    id
}

#[derive(Debug, Clone, Hash, PartialEq, Eq)]
struct Repo {
    id: u64,
}

impl Repo {
    #[cached(handle = counts)]
    fn count(&self, id: u64) -> u64 {
        run()
    }

    #[invalidates(Self::counts(self, 1), users(self.id))]
    fn borrows(&mut self) -> &mut u64 {
        &mut self.id
    }

    #[invalidates(users(self.id), tags = [format!("repo:{}", self.id)], detach)]
    async fn detached(&self, note: Option<&str>) -> u64 {
        self.id + note.map_or(0, str::len) as u64
    }

    #[invalidates(users(self.id))]
    async fn consumes<T: Display>(self, note: T) -> (Self, String) {
        (self, note.to_string())
    }
}

trait Native {
    fn native(&self) -> impl Future<Output = ()> + Send;
}

impl Native for Repo {
    #[invalidates(users(self.id))]
    async fn native(&self) {}
}

#[async_trait]
trait Writes: Sync {
    async fn plain(&self, path: Path);
    async fn stacked(&self, id: u64) -> Result<u64, OnceError>;
    async fn detached(&self, note: &str) -> usize;

    #[invalidates(users(id))]
    async fn provided(&self, id: u64) {}
}

#[async_trait]
impl Writes for Repo {
    #[invalidates(users(id * self.id))]
    async fn plain(&self, Path(id): Path) {
        db::save(id).await;
    }

    #[instrument]
    #[once]
    #[invalidates(users(self.id))]
    async fn stacked(&self, id: u64) -> Result<u64, OnceError> {
        Ok(self.id + id)
    }

    #[invalidates(users(self.id), detach)]
    #[instrument]
    async fn detached(&self, note: &str) -> usize {
        note.len() + self.id as usize
    }
}

macro_rules! writer {
    ($name:ident, $handle:path, $key:expr) => {
        #[invalidates($handle($key))]
        fn $name() {}
    };
}
writer!(from_macro, db::users, 1);

macro_rules! assert_invalidates {
    ($read:expr; $($write:expr),* $(,)?) => {$(
        let before = $read;
        assert_eq!($read, before);
        let _ = $write;
        assert_ne!($read, before, stringify!($write));
    )*};
}

#[tokio::main]
async fn main() {
    let mut repo = Repo { id: 1 };
    assert_invalidates!(named("a".to_owned()); other_handles("a".to_owned()));
    assert_invalidates!(setting(); other_handles(String::new()));
    assert_invalidates!(many(&[1]); other_handles(String::new()));
    assert_invalidates!(size::<u8>(1); other_handles(String::new()));
    assert_invalidates!(repo.count(1); repo.borrows());
    assert_invalidates!(db::user(1).await;
        assert_send(patterns(Path(1), 0)).await,
        assert_send(coerces("a")).await,
        not_send(Rc::new(1)).await,
        boxed(1).await,
        opaque("a").await,
        countdown(2).await,
        save(1).await,
        sync_once(1),
        span_above(1).await,
        span_below(1),
        repo.borrows(),
        assert_send(repo.detached(Some("a"))).await,
        repo.clone().consumes(1).await,
        repo.native().await,
        repo.plain(Path(1)).await,
        repo.stacked(1).await,
        Writes::detached(&repo, "a").await,
        repo.provided(1).await,
        from_macro(),
    );
}
