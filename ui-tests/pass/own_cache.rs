#![deny(warnings)]

#[macro_use]
#[path = "../support.rs"]
mod support;

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex};

use memo_runtime::{Cache, cached};
use support::{assert_send, run};

/// Not `Clone`, so its refreshes are inline.
struct Repo<T> {
    users: Cache<u64, u64, String>,
    names: Arc<Cache<(String, u8), u64>>,
    state: Mutex<T>,
}

impl<T: Send + 'static> Repo<T> {
    fn new(state: T) -> Self {
        let users = Cache::builder().ttl("5m").revalidate_window("30s").negative_ttl("15s");
        Self { users: users.build().unwrap(), names: Arc::new(Cache::builder().build().unwrap()), state: Mutex::new(state) }
    }

    #[cached(cache = self.users, skip(self))]
    async fn user(&self, id: u64) -> Result<u64, String> {
        drop(self.state.lock());
        if id == 0 { Err(run().to_string()) } else { Ok(run()) }
    }

    #[cached(cache = &self.names, key = (name, n))]
    async fn name(&mut self, name: &str, n: u8) -> Option<u64> {
        self.state.get_mut().unwrap();
        Some(run())
    }

    #[cached(cache = self.users, skip(self), batch = ids)]
    async fn many(&self, ids: &[u64]) -> Result<HashMap<u64, u64>, String> {
        Ok(ids.iter().map(|&id| (id, run())).collect())
    }

    #[cached(cache = self.users, key = id)]
    fn consume(self, id: u64) -> Result<Option<u64>, String> {
        drop(self);
        Ok(Some(run()))
    }
}

static GLOBAL: LazyLock<Cache<Vec<u8>, u64>> = LazyLock::new(|| Cache::builder().build().unwrap());

#[cached(cache = GLOBAL)]
fn global(bytes: &[u8]) -> u64 {
    run()
}

#[cached(cache = cache, key = bytes, inline_refresh)]
async fn passed(cache: &Cache<Vec<u8>, u64>, bytes: &[u8], local: &Cell<u64>) -> u64 {
    tokio::task::yield_now().await;
    run() + local.get()
}

#[tokio::main]
async fn main() {
    let (mut a, b) = (Repo::new(()), Repo::new(()));
    assert_caches!(assert_send(a.user(1)).await, a.user(2).await, a.user(0).await, b.user(1).await);
    assert_eq!(a.users.get(&1).await, a.user(1).await.ok());
    assert_eq!(a.many(&[1, 3]).await.unwrap(), HashMap::from([(1, a.user(1).await.unwrap()), (3, a.user(3).await.unwrap())]));
    assert_caches!(a.name("a", 1).await, a.name("a", 2).await);
    assert_eq!(a.names.get(&("a".to_owned(), 1)).await, a.name("a", 1).await);
    assert_eq!(b.user(1).await.map(Some), b.consume(1));
    assert_caches!(global(b"a long enough key"), global(b"b"));
    assert_eq!(GLOBAL.get(&b"a long enough key"[..]).await, Some(global(b"a long enough key")));
    assert_eq!(passed(&GLOBAL, b"b", &Cell::new(0)).await, global(b"b"));
}
