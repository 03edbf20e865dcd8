//! Cuts each operation on a store short in every way, and checks the promises from other processes.
//!
//! The behaviour tests run this on the mock and the server tests through a relay. Both include it
//! by its path, since the crate beside it needs a C compiler.

mod caches;
mod records;

use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use memo_runtime::store::{Options, SharedStore};
use memo_runtime::test_util::Scope;

pub use self::caches::{changes, reads, refreshes};
pub use self::records::{locks, once};

/// It only turns a hang into a failure.
const LIMIT: Duration = Duration::from_secs(30);

/// A store, and a way to it on which a request can be lost.
pub trait Network {
    /// Whether a request that was given up on can still take effect after a later one. A lease
    /// that was given back too early is then free only when it ends.
    const REORDERS: bool;

    fn open(&self, options: Options) -> SharedStore;

    /// A handle whose requests [`Network::lose`] counts.
    fn open_unreliable(&self, options: Options) -> SharedStore;

    /// Loses these requests, counted from the next one, or only their replies.
    fn lose(&self, requests: Range<usize>, only_replies: bool);

    /// Takes that back, and tells whether any was lost.
    fn mend(&self) -> bool;
}

/// Each takes the number of polls or requests that come before it.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Mishap {
    Dropped(usize),
    /// What it was waiting for has happened, and it has not seen that.
    DroppedWhenWoken(usize),
    RequestLost(usize),
    ReplyLost(usize),
    /// Every request is lost until the operation ends, so a client's own retry does not help.
    Outage(usize),
}

/// A kind of mishap, and the earliest that it can come.
type Kind = (fn(usize) -> Mishap, usize);

const SINGLE_MISHAPS: [Kind; 4] = [
    (Mishap::Dropped, 1),
    (Mishap::DroppedWhenWoken, 1),
    (Mishap::RequestLost, 0),
    (Mishap::ReplyLost, 0),
];
/// Not for an operation that takes a lease, which it could not give back.
const OUTAGE: [Kind; 1] = [(Mishap::Outage, 0)];

struct Process {
    scope: Scope,
    store: SharedStore,
}

impl Process {
    async fn new(open: impl FnOnce(Options) -> SharedStore) -> Self {
        let scope = Scope::new();
        let options = Options::default().timeout(LIMIT).circuit_breaker(0, Duration::ZERO);
        let store = scope.run(async { open(options) }).await;
        store.ping().await.unwrap();
        Self { scope, store }
    }

    /// Builds something that belongs to this process.
    fn build<T>(&self, build: impl FnOnce(&SharedStore) -> T) -> T {
        let _scope = self.scope.enter();
        build(&self.store)
    }
}

pub struct Sweep<N> {
    network: N,
    /// The process that has the mishaps.
    actor: Process,
    witness: Process,
    /// Makes the choices that are not all tried.
    rng: fastrand::Rng,
    cases: u64,
    /// What is being tried.
    case: String,
    mishap: Mishap,
    has_struck: bool,
}

impl<N: Network> Sweep<N> {
    pub async fn new(network: N, seed: u64) -> Self {
        Self {
            actor: Process::new(|options| network.open_unreliable(options)).await,
            witness: Process::new(|options| network.open(options)).await,
            network,
            rng: fastrand::Rng::with_seed(seed),
            cases: 0,
            case: String::new(),
            mishap: Mishap::Dropped(0),
            has_struck: false,
        }
    }

    async fn each_mishap(&mut self, what: &str, case: impl AsyncFnMut(&mut Self)) {
        self.each_of(&SINGLE_MISHAPS, what, case).await;
    }

    /// Runs `case` with each kind of mishap, later and later until the operation ends first.
    async fn each_of(&mut self, kinds: &[Kind], what: &str, mut case: impl AsyncFnMut(&mut Self)) {
        for &(kind, first) in kinds {
            for at in first.. {
                self.cases += 1;
                (self.mishap, self.case) = (kind(at), format!("{what}, {:?}", kind(at)));
                assert!(at < 100, "it never ends: {}", self.case);
                let ended = tokio::time::timeout(2 * LIMIT, case(self)).await;
                assert!(ended.is_ok(), "somebody is stranded: {}", self.case);
                if !self.has_struck {
                    // On a busy machine a server can answer within the first poll.
                    let may_be_quick = N::REORDERS && first > 0;
                    assert!(
                        at > first || may_be_quick,
                        "it never reached the store: {}",
                        self.case
                    );
                    break;
                }
            }
        }
    }

    /// A name that no other case has.
    fn name(&self) -> String {
        format!("case-{}", self.cases)
    }

    /// Runs the actor's operation into the mishap. `None` if it was dropped.
    async fn suffer<T>(&mut self, operation: impl Future<Output = T>) -> Option<T> {
        let (mishap, mut polls) = (self.mishap, 0);
        match mishap {
            Mishap::RequestLost(at) => self.network.lose(at..at + 1, false),
            Mishap::ReplyLost(at) => self.network.lose(at..at + 1, true),
            Mishap::Outage(at) => self.network.lose(at..usize::MAX, false),
            Mishap::Dropped(_) | Mishap::DroppedWhenWoken(_) => {}
        }
        let cut_short = async {
            let mut operation = pin!(operation);
            poll_fn(|cx| {
                if mishap == Mishap::DroppedWhenWoken(polls) {
                    return Poll::Ready(None);
                }
                polls += 1;
                match operation.as_mut().poll(cx) {
                    Poll::Pending if mishap == Mishap::Dropped(polls) => Poll::Ready(None),
                    polled => polled.map(Some),
                }
            })
            .await
        };
        let result = self.actor.scope.run(cut_short).await;
        self.has_struck = self.network.mend() || result.is_none();
        result
    }

    /// Whether the operation may have met a failure. A connection that was cut for the last case
    /// can take a request of this one with it.
    fn may_have_failed(&self) -> bool {
        self.has_struck || N::REORDERS
    }

    /// Waits for what the actor does in the background.
    async fn drain(&self) {
        let drained = self.actor.scope.run(memo_runtime::shutdown(LIMIT)).await;
        assert_eq!(drained, Ok(()), "{}", self.case);
    }

    fn advance(&self, by: Duration) {
        self.actor.scope.advance(by);
        self.witness.scope.advance(by);
    }

    async fn until(&self, what: &str, mut done: impl AsyncFnMut() -> bool) {
        let start = Instant::now();
        while !done().await {
            assert!(start.elapsed() < LIMIT, "this never happened: {what}: {}", self.case);
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}
