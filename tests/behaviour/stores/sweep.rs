//! Every operation, cut short at every point, on the mock.

#[path = "../../support/sweep/mod.rs"]
mod cases;
#[path = "../../support/src/loss.rs"]
mod loss;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use memo_runtime::store::{Bytes, Listener, Mock, Op, Options, Reply, SharedStore, Store};
use memo_runtime::{Error, ErrorKind};

use self::cases::{Network, Sweep};
use self::loss::Loss;

const SEEDS: Range<u64> = 0..3;

/// The mock at a distance: a request can be dropped before it takes effect, and after.
#[derive(Clone, Default)]
struct Distant(Mock, Arc<Loss>);

impl Distant {
    async fn send<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let (loses, lost) = (self.1.strikes(), Error::new(ErrorKind::Unavailable, "it was lost"));
        wait_one_poll().await;
        if loses == Some(false) {
            return Err(lost);
        }
        let reply = request.await;
        wait_one_poll().await;
        if loses.is_some() { Err(lost) } else { reply }
    }
}

async fn wait_one_poll() {
    let mut has_waited = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_waited, true) {
            return std::task::Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await;
}

impl Store for Distant {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.send(self.0.get(key)).await
    }

    async fn set(&self, key: &str, value: Bytes, ttl: Option<Duration>) -> Result<(), Error> {
        self.send(self.0.set(key, value, ttl)).await
    }

    async fn swap(
        &self,
        key: &str,
        old: Option<Bytes>,
        new: Option<Bytes>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        self.send(self.0.swap(key, old, new, ttl)).await
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.send(self.0.execute(ops)).await
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        self.send(self.0.publish(message)).await
    }

    async fn listen(&self, listener: Listener) -> Error {
        self.0.listen(listener).await
    }
}

impl Network for Distant {
    const REORDERS: bool = false;

    fn open(&self, options: Options) -> SharedStore {
        SharedStore::with_options(self.0.clone(), options)
    }

    fn open_unreliable(&self, options: Options) -> SharedStore {
        SharedStore::with_options(self.clone(), options)
    }

    fn lose(&self, requests: Range<usize>, only_replies: bool) {
        self.1.plan(requests, only_replies);
    }

    fn mend(&self) -> bool {
        self.1.mend()
    }
}

async fn with_each_seed(cases: impl AsyncFn(&mut Sweep<Distant>)) {
    for seed in SEEDS {
        cases(&mut Sweep::new(Distant::default(), seed).await).await;
    }
}

#[tokio::test]
async fn a_read_that_is_cut_short_answers_rightly_and_strands_nobody() {
    with_each_seed(cases::reads).await;
}

#[tokio::test]
async fn a_forced_refresh_that_is_cut_short_leaves_all_processes_agreed() {
    with_each_seed(cases::refreshes).await;
}

#[tokio::test]
async fn a_change_that_is_cut_short_still_wins() {
    with_each_seed(cases::changes).await;
}

#[tokio::test]
async fn a_once_call_that_is_cut_short_has_its_body_run_once() {
    cases::once(&mut Sweep::new(Distant::default(), 0).await).await;
}

#[tokio::test]
async fn a_lock_that_is_cut_short_is_freed_and_never_held_twice() {
    cases::locks(&mut Sweep::new(Distant::default(), 0).await).await;
}
