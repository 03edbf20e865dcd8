//! Two processes on a store that comes and goes, with loads that hang and changes that are dropped.
//!
//! A value is the serial number of its load or `set`. The model is the oldest that each process may
//! still be given.

use std::time::Duration;

use futures::FutureExt;
use memo_runtime::store::{Fault, Mock, SharedStore};
use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, ErrorKind, invalidate_tag};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::support::{idle, secs};

const KEYS: usize = 3;
/// Each makes the next take longer to give way.
const MAX_HUNG: usize = 3;

#[derive(Debug, Clone, Copy)]
enum Change {
    Set,
    Invalidate,
    InvalidateAll,
    InvalidateTag,
}

#[derive(Debug, Clone, Copy)]
enum Operation {
    Call,
    Get,
    /// A call whose load does not end until it is released.
    Hang,
    Release,
    Change {
        change: Change,
        is_dropped: bool,
    },
    /// What happens to every request from now on.
    Store(Option<Fault>),
    /// Enough time for every replay, if the store works.
    Wait,
}

/// Each with the process that does it, and its key.
fn operations() -> impl Strategy<Value = Vec<(Operation, usize, usize)>> {
    let changes =
        vec![Change::Set, Change::Invalidate, Change::InvalidateAll, Change::InvalidateTag];
    let faults = vec![
        Fault::Fail(ErrorKind::Unavailable),
        Fault::LoseReply,
        Fault::Hang,
        Fault::Delay(Duration::from_millis(5)),
    ];
    let operation = prop_oneof![
        8 => Just(Operation::Call),
        3 => Just(Operation::Get),
        1 => Just(Operation::Hang),
        1 => Just(Operation::Release),
        4 => (prop::sample::select(changes), any::<bool>())
            .prop_map(|(change, is_dropped)| Operation::Change { change, is_dropped }),
        2 => prop::sample::select(faults).prop_map(|fault| Operation::Store(Some(fault))),
        3 => Just(Operation::Store(None)),
        1 => Just(Operation::Wait),
    ];
    prop::collection::vec((operation, 0..2usize, 0..KEYS), 1..50)
}

struct Process {
    scope: Scope,
    cache: Cache<usize, u64>,
    oldest: [u64; KEYS],
}

struct World {
    mock: Mock,
    fault: Option<Fault>,
    processes: [Process; 2],
    /// The oldest that anybody may be given once all replays are done.
    oldest: [u64; KEYS],
    serial: u64,
    hangs: usize,
    hung: Vec<(oneshot::Sender<()>, JoinHandle<u64>)>,
}

impl World {
    async fn new(keep_copies: [bool; 2]) -> Self {
        let mock = Mock::new();
        let processes = keep_copies.map(|keeps_copies| {
            let scope = Scope::new().enter();
            let cache = Cache::builder()
                .name("rows")
                .store(SharedStore::new(mock.clone()))
                .ttl("100000h")
                .local_ttl(if keeps_copies { "100000h" } else { "0s" })
                .tags(|key| [(key % 2usize).to_string()]);
            Process { scope: scope.clone(), cache: cache.build().unwrap(), oldest: [0; KEYS] }
        });
        // Their buses start while the store works, since those reconnect in real time.
        for process in &processes {
            process.cache.get_or_load(&KEYS, || async { 0 }).await;
        }
        let (oldest, hung) = ([0; KEYS], Vec::new());
        Self { mock, fault: None, processes, oldest, serial: 0, hangs: 0, hung }
    }

    async fn apply(&mut self, operation: Operation, at: usize, key: usize) {
        self.serial += 1;
        let (serial, cache) = (self.serial, self.processes[at].cache.clone());
        let oldest = self.processes[at].oldest[key];
        match operation {
            Operation::Call => {
                let value = self.call(&cache, key).await;
                assert!(value >= oldest, "a call got {value} after the change {oldest}");
            }
            Operation::Get => {
                let value = cache.get(&key).await;
                assert!(value.is_none_or(|value| value >= oldest), "{value:?} after {oldest}");
            }
            Operation::Hang if self.hangs < MAX_HUNG => self.hang(cache, key).await,
            Operation::Release if !self.hung.is_empty() => {
                let (release, call) = self.hung.remove(0);
                drop(release);
                call.await.unwrap();
            }
            Operation::Hang | Operation::Release => {}
            Operation::Change { change, is_dropped } => {
                let changing = self.processes[at].scope.run(async {
                    match change {
                        Change::Set => cache.set(&key, serial).await,
                        Change::Invalidate => cache.invalidate(&key).await,
                        Change::InvalidateAll => cache.invalidate_all().await,
                        Change::InvalidateTag => invalidate_tag((key % 2).to_string()).await,
                    }
                });
                let result =
                    if is_dropped { changing.now_or_never() } else { Some(changing.await) };
                self.changed(change, at, key, result == Some(Ok(())));
                // A dropped `set` has not returned, so another process's change is not yet later.
                sleep(Duration::from_millis(30)).await;
            }
            Operation::Store(fault) => {
                self.fault = fault;
                self.mock.always(fault);
            }
            Operation::Wait => {
                sleep(secs(8)).await;
                for process in self.processes.iter_mut().filter(|_| self.fault.is_none()) {
                    assert_eq!(process.cache.stats().unreplayed_invalidations, 0);
                    process.oldest = self.oldest;
                }
            }
        }
    }

    fn changed(&mut self, change: Change, by: usize, key: usize, has_succeeded: bool) {
        let is_covered = |other: &usize| match change {
            Change::Set | Change::Invalidate => *other == key,
            Change::InvalidateAll => true,
            Change::InvalidateTag => other % 2 == key % 2,
        };
        for key in (0..KEYS).filter(is_covered) {
            self.oldest[key] = self.serial;
            self.processes[by].oldest[key] = self.serial;
            if has_succeeded {
                self.processes[1 - by].oldest[key] = self.serial;
            }
        }
    }

    /// Gives up on a call and tries again later and later, until a hung load has given way.
    async fn call(&self, cache: &Cache<usize, u64>, key: usize) -> u64 {
        for tries in 1..=8 {
            let call = cache.get_or_load(&key, || async { self.serial });
            let limit = if self.fault == Some(Fault::Hang) { 3_500 } else { 100 };
            if let Ok(value) = timeout(Duration::from_millis(limit), call).await {
                return value;
            }
            self.processes.iter().for_each(|process| process.scope.advance(secs(8u64.pow(tries))));
        }
        panic!("the key {key} is out of service");
    }

    async fn hang(&mut self, cache: Cache<usize, u64>, key: usize) {
        let ((began, has_begun), (release, released)) = (oneshot::channel(), oneshot::channel());
        let serial = self.serial;
        let load = move || async move {
            let _ = (began.send(()), released.await);
            serial
        };
        let call = tokio::spawn(async move { cache.get_or_load(&key, load).await });
        if let Ok(Ok(())) = timeout(Duration::from_millis(100), has_begun).await {
            self.hangs += 1;
            self.hung.push((release, call));
        } else {
            call.abort();
            idle().await;
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn invalidations_win_through_outages_and_hung_loads(keep_copies in any::<[bool; 2]>(), operations in operations()) {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
            let _scope = Scope::new().enter();
            let mut world = World::new(keep_copies).await;
            let recovery = [Operation::Store(None), Operation::Wait].map(|step| (step, 0, 0));
            let calls = (0..2 * KEYS).map(|at| (Operation::Call, at % 2, at / 2));
            for (operation, at, key) in operations.into_iter().chain(recovery).chain(calls) {
                world.apply(operation, at, key).await;
            }
        });
    }
}
