//! An origin whose loads a test can count, hold and answer.

use std::collections::BTreeMap;
use std::sync::{Arc, Barrier, Mutex};
use std::time::{Duration, Instant};

use memo_runtime::LoadTimeout;
use memo_runtime::test_util::{Scope, ScopeGuard};
use tokio::sync::oneshot;

#[derive(Debug, Clone, PartialEq)]
pub enum Failure {
    /// With the number of the load.
    Down(u64),
    Gone,
    Timeout,
}

impl From<LoadTimeout> for Failure {
    fn from(_: LoadTimeout) -> Self {
        Self::Timeout
    }
}

/// A [`Failure`] that is not `Clone`.
#[derive(Debug, PartialEq)]
pub struct Unique(pub Failure);

pub type Row = Result<Option<u64>, Failure>;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Reply {
    /// The number of the load, from 1.
    #[default]
    Value,
    Absent,
    Down,
    Gone,
    Panic,
    /// Wait for [`Origin::release`].
    Hold,
}

#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    loads: u64,
    reply: Reply,
    held: BTreeMap<u64, oneshot::Sender<Reply>>,
}

impl Origin {
    pub fn holding() -> Self {
        let origin = Self::default();
        origin.replies(Reply::Hold);
        origin
    }

    pub fn replies(&self, reply: Reply) {
        self.0.lock().unwrap().reply = reply;
    }

    pub fn loads(&self) -> u64 {
        self.0.lock().unwrap().loads
    }

    /// The held loads that have not been dropped.
    pub fn running(&self) -> Vec<u64> {
        let state = self.0.lock().unwrap();
        state.held.iter().filter(|(_, sender)| !sender.is_closed()).map(|(&load, _)| load).collect()
    }

    /// Answers a held load, and lets every task run on from there.
    pub async fn release(&self, load: u64, reply: Reply) {
        idle().await;
        let sender = self.0.lock().unwrap().held.remove(&load);
        sender.expect("that load has not begun").send(reply).expect("that load was dropped");
        idle().await;
    }

    pub async fn load(&self) -> Row {
        let (sender, held) = oneshot::channel();
        let (load, mut reply) = {
            let mut state = self.0.lock().unwrap();
            state.loads += 1;
            let load = state.loads;
            if state.reply == Reply::Hold {
                state.held.insert(load, sender);
            }
            (load, state.reply)
        };
        if reply == Reply::Hold {
            reply = held.await.unwrap();
        }
        match reply {
            Reply::Value => Ok(Some(load)),
            Reply::Absent => Ok(None),
            Reply::Down => Err(Failure::Down(load)),
            Reply::Gone => Err(Failure::Gone),
            Reply::Panic | Reply::Hold => panic!("the origin panicked"),
        }
    }

    pub fn load_blocking(&self) -> Row {
        futures::executor::block_on(self.load())
    }
}

/// Caches of the test's own, and a new origin.
pub fn world() -> (ScopeGuard, Origin) {
    (Scope::new().enter(), Origin::default())
}

/// [`world`], with an origin that holds every load.
pub fn held_world() -> (ScopeGuard, Origin) {
    (Scope::new().enter(), Origin::holding())
}

/// Under a paused clock: returns once no task can run, a millisecond later.
pub async fn idle() {
    tokio::time::sleep(Duration::from_millis(1)).await;
}

/// Spawns a call, and lets it run as far as it can.
pub async fn start<T: Send + 'static>(
    call: impl Future<Output = T> + Send + 'static,
) -> Started<T> {
    let task = tokio::spawn(call);
    idle().await;
    Started(task)
}

pub struct Started<T>(pub tokio::task::JoinHandle<T>);

impl<T> Started<T> {
    /// Fails at once where waiting would hang.
    pub async fn answer(self) -> T {
        idle().await;
        assert!(self.0.is_finished(), "the call is still waiting");
        self.0.await.unwrap()
    }

    pub async fn cancel(self) {
        self.0.abort();
        idle().await;
    }
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Waits for another thread. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < secs(30), "it never happened");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Starts threads together, gives each its number, and returns their results.
pub fn on_threads<T: Send>(threads: u64, work: impl Fn(u64) -> T + Sync) -> Vec<T> {
    let barrier = Barrier::new(threads as usize);
    let together = |thread| {
        barrier.wait();
        work(thread)
    };
    std::thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || together(thread));
        let threads: Vec<_> = (0..threads).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// Runs a test on a thread of its own, and fails if it hangs.
pub fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let thread = std::thread::spawn(test);
    eventually(|| thread.is_finished());
    thread.join().unwrap();
}
