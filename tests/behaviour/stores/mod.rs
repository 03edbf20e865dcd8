//! Stores, with a mock in place of a server. Each `SharedStore` around it stands for a process.

mod age;
mod alike_keys;
mod attribute;
mod changes;
mod codecs;
mod cut_short;
mod entangled;
mod faults;
mod fleet;
pub mod formats;
mod lock;
mod memory;
mod overtaken;
mod query_key;
mod readings;
mod replay;
mod sweep;
mod unsteady;
mod windows;
mod wrappers;

use futures::TryStreamExt;
use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::{Cache, CacheBuilder};

use crate::support::*;

type Builder = CacheBuilder<u64, u64, Failure>;
type Configure = fn(Builder) -> Builder;

/// One process's cache of an origin's rows. Each row has a tag of its own, and `all`.
#[derive(Clone)]
struct Process {
    cache: Cache<u64, u64, Failure>,
    store: SharedStore,
    origin: Origin,
}

impl Process {
    fn on(store: SharedStore, origin: &Origin, configure: Configure) -> Self {
        let builder = Cache::builder()
            .name("rows")
            .store(&store)
            .ttl("100s")
            .tags(|id| [format!("row:{id}"), "all".into()]);
        Self { cache: configure(builder).build().unwrap(), store, origin: origin.clone() }
    }

    fn row(&self, id: u64) -> impl Future<Output = Row> + Send + use<> {
        let Self { cache, origin, .. } = self.clone();
        async move { cache.get_or_spawn(&id, || load(origin.clone())).await }
    }
}

async fn load(origin: Origin) -> Row {
    origin.load().await
}

fn fleet<const N: usize>(origin: &Origin, configure: Configure) -> (Mock, [Process; N]) {
    let mock = Mock::new();
    let processes =
        [(); N].map(|()| Process::on(SharedStore::new(mock.clone()), origin, configure));
    (mock, processes)
}

fn no_copies(builder: Builder) -> Builder {
    builder.local_ttl("0s")
}

async fn keys(store: &SharedStore, prefix: &str) -> Vec<String> {
    store.keys(prefix).try_collect().await.unwrap()
}

/// Lets every process that is waiting for another ask the store again.
async fn polled() {
    tokio::time::sleep(std::time::Duration::from_millis(120)).await;
}
