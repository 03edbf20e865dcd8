#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use async_trait::async_trait;
use futures::future::BoxFuture;
use memo_runtime::cached;
use support::run;

struct Path(u64);

#[derive(Clone, Hash, PartialEq, Eq)]
struct Repo(u32);

#[async_trait]
trait Users: Sync {
    async fn plain(&self, name: &str, mut id: u64) -> Result<Option<u64>, String>;
    async fn refreshed(&self, name: &str, path: Path, _: u8, pair: (u8, u8)) -> u64;
    async fn unit(&self, id: u64);
    async fn associated(id: u64) -> u64
    where
        Self: Sized;

    #[cached(skip(self))]
    async fn provided(&self, id: u64) -> u64 {
        run()
    }
}

#[async_trait]
impl Users for Repo {
    #[cached(negative_ttl = "15s")]
    async fn plain(&self, name: &str, mut id: u64) -> Result<Option<u64>, String> {
        id += name.parse::<u64>().map_err(|_| run().to_string())?;
        Ok(Some(run() + id * u64::from(self.0) * 0))
    }

    #[cached(ttl = "5m", revalidate_window = "30s", key = (self.0, name, id, b), tags = [format!("repo:{}", self.0)])]
    async fn refreshed(&self, name: &str, Path(id): Path, _: u8, (a, mut b): (u8, u8)) -> u64 {
        b += a;
        run() + (id + u64::from(self.0) + name.len() as u64 + u64::from(b)) * 0
    }

    #[cached(detach)]
    async fn unit(&self, id: u64) {
        run();
    }

    #[cached]
    async fn associated(id: u64) -> u64 {
        run()
    }
}

#[async_trait(?Send)]
trait Local {
    async fn local(&self) -> u64;
}

#[async_trait(?Send)]
impl Local for Repo {
    #[cached]
    async fn local(&self) -> u64 {
        let rc = std::rc::Rc::new(run());
        tokio::task::yield_now().await;
        *rc
    }
}

#[cached(ttl = "5m", revalidate_window = "30s")]
fn by_hand(n: u64) -> BoxFuture<'static, u64> {
    Box::pin(async move { if n == 0 { run() } else { by_hand(n - 1).await } })
}

#[tokio::main]
async fn main() {
    let (a, b): (&dyn Users, &dyn Users) = (&Repo(1), &Repo(2));
    assert_caches!(a.plain("1", 1).await, a.plain("2", 1).await, b.plain("1", 1).await);
    assert_ne!(a.plain("x", 1).await, a.plain("x", 1).await);
    let first = a.refreshed("a", Path(1), 0, (0, 0)).await;
    assert_caches!(a.refreshed("a", Path(1), 0, (0, 0)).await, a.refreshed("a", Path(2), 0, (0, 0)).await, b.refreshed("a", Path(1), 0, (0, 0)).await);
    memo_runtime::invalidate_tag("repo:1").await.unwrap();
    assert_ne!(a.refreshed("a", Path(1), 0, (0, 0)).await, first);
    let before = run();
    a.unit(1).await;
    a.unit(1).await;
    assert_eq!(run(), before + 2);
    assert_caches!(Repo::associated(1).await, Repo::associated(2).await);
    assert_caches!(a.provided(1).await, a.provided(2).await);
    assert_caches!(Repo(1).local().await, Repo(2).local().await);
    assert_caches!(by_hand(3).await);
}
