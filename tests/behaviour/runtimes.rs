//! Programs that are not one long-lived tokio runtime with timers.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use memo_runtime::observe::Tracing;
use memo_runtime::{Cache, Once, OnceError, cached, once, shutdown, store};
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio::runtime::{self, Handle, Runtime};
use tracing::{Instrument, Span, info_span, span};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::{Context, SubscriberExt};

use crate::fronts::*;
use crate::support::*;

fn pool(threads: usize) -> ThreadPool {
    ThreadPoolBuilder::new().num_threads(threads).build().unwrap()
}

fn without_timers() -> Runtime {
    runtime::Builder::new_current_thread().build().unwrap()
}

/// Loads key 1 with a body that needs the pool's only worker, which has called for `id` first.
fn load_with_busy_pool(front: &Front, id: u64) {
    let (pool, (answer, answered)) = (pool(1), mpsc::channel());
    let load = || {
        let (worker, answer) = (front.clone(), answer.clone());
        pool.spawn(move || answer.send(worker.row_blocking(id, || Ok(Some(7)))).unwrap());
        eventually(|| front.stats().coalesced + front.stats().queued_loads > 0);
        Ok(pool.install(|| Some(7)))
    };
    assert_eq!((front.row_blocking(1, load), answered.recv().unwrap()), (Ok(Some(7)), Ok(Some(7))));
}

#[test]
fn a_rayon_worker_does_not_wait_for_a_load_that_needs_it() {
    without_hanging(|| {
        for (_scope, front) in fronts(|builder| builder) {
            load_with_busy_pool(&front, 1);
        }
    });
}

#[test]
fn a_rayon_worker_does_not_wait_for_the_permit_of_a_load_that_needs_it() {
    without_hanging(|| {
        let (_scope, front) = fronts(|builder| builder.max_loads(1)).next().unwrap();
        load_with_busy_pool(&front, 2);
    });
}

#[test]
fn functions_that_use_rayon_can_be_called_from_rayon() {
    #[cached]
    fn part(n: u64) -> u64 {
        (0..64).into_par_iter().map(|_| n).inspect(|_| std::thread::yield_now()).sum()
    }
    #[cached]
    fn whole(n: u64) -> u64 {
        (0..8).into_par_iter().map(|at| part(n + at)).sum()
    }
    without_hanging(|| {
        let sum: u64 = pool(4).install(|| (0..400).into_par_iter().map(|n| whole(n % 20)).sum());
        assert_eq!(sum, (0..400).map(|n| 64 * (8 * (n % 20) + 28)).sum::<u64>());
    });
}

#[test]
fn a_slow_sync_load_outside_a_pool_runs_once() {
    for (_scope, front) in fronts(|builder| builder) {
        let load = || {
            eventually(|| front.stats().coalesced >= 3);
            // Several times as long as a pool's worker would wait.
            std::thread::sleep(secs(1) / 20);
            Ok(Some(7))
        };
        assert_eq!(on_threads(4, |_| front.row_blocking(1, load)), vec![Ok(Some(7)); 4]);
        assert_eq!(front.stats().loads, 1);
    }
}

tokio::task_local! {
    static TENANT: u64;
    static LOCALE: &'static str;
}

type Locals = (Option<u64>, Option<&'static str>);

fn locals() -> Locals {
    (TENANT.try_get().ok(), LOCALE.try_get().ok())
}

#[tokio::test(start_paused = true)]
async fn carry_copies_the_callers_task_locals_into_a_refresh() {
    let configure: Configure = |builder| builder.ttl("10s").refresh_ahead(0.5).carry(&TENANT);
    for (_scope, front) in fronts(configure) {
        let tenant = |id| TENANT.scope(id, front.row_from(1, async || Ok(locals().0)));
        assert_eq!(tenant(1).await, Ok(Some(1)));
        pass(6).await;
        assert_eq!(tenant(2).await, Ok(Some(1)), "they are no part of the key");
        idle().await;
        assert_eq!(tenant(3).await, Ok(Some(2)));
    }
}

#[tokio::test]
async fn carry_copies_into_a_detached_load_those_that_are_listed_and_set() {
    #[cached(detach, carry = [TENANT, LOCALE])]
    async fn both(_id: u64) -> Locals {
        locals()
    }
    #[cached(detach, carry = [LOCALE], batch = ids)]
    async fn one(ids: &[u64]) -> HashMap<u64, Locals> {
        ids.iter().map(|&id| (id, locals())).collect()
    }
    let (all, some) =
        TENANT.scope(7, LOCALE.scope("fr", async { (both(1).await, one(&[1]).await) })).await;
    assert_eq!((all, some[&1]), ((Some(7), Some("fr")), (None, Some("fr"))));
    assert_eq!(TENANT.scope(8, both(2)).await, (Some(8), None));
}

#[tokio::test]
async fn carry_copies_into_the_body_of_once() {
    #[once(key = id, carry = [TENANT])]
    async fn local(id: u64) -> Result<Option<u64>, OnceError> {
        Ok(locals().0.map(|tenant| tenant + id))
    }
    #[once(name = "carried", key = id, carry = [TENANT], store = store::open("memory:"))]
    async fn stored(id: u64) -> Result<Option<u64>, OnceError> {
        Ok(locals().0.map(|tenant| tenant + id))
    }
    let built: Once<u64, (), Option<u64>> = Once::builder().carry(&TENANT).build().unwrap();
    let calls = async {
        let body = async || Ok::<_, OnceError>(locals().0);
        [local(1).await, stored(2).await, built.run(3, (), body()).await]
    };
    assert_eq!(TENANT.scope(7, calls).await, [8, 9, 7].map(|sum| Ok(Some(sum))));
}

/// Notes which span each link leads to.
#[derive(Clone, Default)]
struct Links(Arc<Mutex<Vec<span::Id>>>);

impl<S: tracing::Subscriber> Layer<S> for Links {
    fn on_follows_from(&self, _: &span::Id, cause: &span::Id, _: Context<'_, S>) {
        self.0.lock().unwrap().push(cause.clone());
    }
}

#[test]
fn background_loads_keep_the_callers_subscriber_and_a_link_to_its_span() {
    /// Tells which span it ran in.
    async fn whereabouts() -> Row {
        match Span::current().metadata().map(|span| span.name()) {
            Some("memo.load") => Ok(Some(1)),
            Some("memo.refresh") => Ok(Some(2)),
            _ => Ok(Some(0)),
        }
    }
    let runtime = runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
    // While there is only one subscriber, a thread without it can turn a call site off for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    for (scope, front) in fronts(|builder| builder.detach(true).ttl("10s").refresh_ahead(0.5)) {
        let links = Links::default();
        let subscriber = tracing_subscriber::registry().with(links.clone());
        let _only_on_this_thread = tracing::subscriber::set_default(subscriber);
        Tracing::new().install();
        let request = info_span!("request");
        let call = || runtime.block_on(front.row_from(1, whereabouts).instrument(request.clone()));
        assert_eq!(call(), Ok(Some(1)));
        scope.advance(secs(6));
        assert_eq!(call(), Ok(Some(1)));
        runtime.block_on(shutdown(secs(30))).unwrap();
        assert_eq!(call(), Ok(Some(2)));
        assert_eq!(*links.0.lock().unwrap(), [request.id().unwrap()]);
    }
}

#[test]
fn a_refresh_that_died_with_its_runtime_is_run_by_the_next_caller() {
    for has_started in [false, true] {
        for (scope, front) in fronts(|builder| builder.ttl("10s").stale_while_revalidate("1h")) {
            without_timers().block_on(front.fill(1)).unwrap();
            scope.advance(secs(11));
            without_timers().block_on(async {
                assert_eq!(front.row(1).await, Ok(Some(1)));
                while has_started && front.origin.loads() < 2 {
                    tokio::task::yield_now().await;
                }
            });
            scope.advance(secs(1) / 5);
            let next = front.origin.loads() + 1;
            assert_eq!(without_timers().block_on(front.fill(1)), Ok(Some(next)));
        }
    }
}

#[test]
fn a_refresh_on_a_runtime_that_is_no_longer_driven_is_run_by_a_later_caller() {
    for (scope, front) in local_fronts(|builder| builder.ttl("10s").stale_while_revalidate("1h")) {
        let kept = without_timers();
        for (seconds, load) in [(0, 1), (11, 1), (2, 2)] {
            scope.advance(secs(seconds));
            assert_eq!(kept.block_on(front.fill(1)), Ok(Some(load)));
        }
    }
}

#[test]
fn timeouts_waits_and_shutdown_need_no_timers_of_tokio() {
    without_hanging(|| {
        for (_scope, front) in fronts(|builder| builder.load_timeout("10ms").max_loads(1)) {
            let calls = futures::future::join_all([1, 1, 2].map(|id| front.row(id)));
            assert_eq!(without_timers().block_on(calls), vec![Err(Failure::Timeout); 3]);
        }
        let configure: Configure =
            |builder| builder.ttl("10s").stale_while_revalidate("1h").wait_for_refresh("10ms");
        for (scope, front) in fronts(configure) {
            without_timers().block_on(async {
                front.fill(1).await.unwrap();
                scope.advance(secs(11));
                assert_eq!(front.row(1).await, Ok(Some(1)));
                assert_eq!(shutdown(secs(1) / 100).await.unwrap_err().loads, 1);
            });
        }
    });
}

#[test]
fn the_memory_store_and_once_need_no_timers_of_tokio() {
    async fn slowly(runs: &AtomicU64) -> u64 {
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        runs.fetch_add(1, SeqCst)
    }
    static RUNS: AtomicU64 = AtomicU64::new(0);
    #[once(key = _id)]
    async fn local(_id: u64) -> Result<u64, OnceError> {
        Ok(slowly(&RUNS).await)
    }
    #[once(name = "untimed", key = _id, store = store::open("memory:"))]
    async fn stored(_id: u64) -> Result<u64, OnceError> {
        Ok(slowly(&RUNS).await)
    }
    without_hanging(|| {
        let (_scope, store) = (world(), store::open("memory:").unwrap());
        let build = || Cache::<u64, u64>::builder().name("rows").ttl("1m").store(&store).build();
        let (a, b) = (build().unwrap(), build().unwrap());
        without_timers().block_on(async {
            let load = || slowly(&RUNS);
            assert_eq!(tokio::join!(a.get_or_load(&1, load), b.get_or_load(&1, load)), (0, 0));
            a.invalidate(&1).await.unwrap();
            assert_eq!(b.get_or_load(&1, load).await, 1);
            assert_eq!(tokio::join!(local(1), local(1)), (Ok(2), Ok(2)));
            assert_eq!(tokio::join!(stored(1), stored(1)), (Ok(3), Ok(3)));
            shutdown(secs(30)).await.unwrap();
        });
        assert_eq!(a.stats().store_errors + b.stats().store_errors, 0);
    });
}

#[test]
fn a_slow_listener_does_not_hold_up_a_timeout() {
    without_hanging(|| {
        let ((began, has_begun), (_holds, held)) = (mpsc::channel(), mpsc::channel::<()>());
        let held = Mutex::new(held);
        let listening = Cache::<u64, u64>::builder().ttl("1ms").on_remove(move |_, _, _| {
            began.send(()).unwrap();
            let _ = held.lock().unwrap().recv_timeout(secs(40));
        });
        let listening = listening.build().unwrap();
        let limited = Cache::<u64, u64, Failure>::builder().load_timeout("1ms").build().unwrap();
        listening.blocking().get_or_load(&1, || 1);
        has_begun.recv().unwrap();
        let call = limited.get_or_load(&1, std::future::pending::<Row>);
        assert_eq!(without_timers().block_on(call), Err(Failure::Timeout));
    });
}

type Seen = Arc<Mutex<Vec<(u64, Option<runtime::Id>)>>>;

fn note(seen: &Seen, id: u64) {
    seen.lock().unwrap().push((id, Handle::try_current().ok().map(|handle| handle.id())));
}

/// Notes the runtime that it is dropped in.
struct Connection(u64, Seen);

impl Drop for Connection {
    fn drop(&mut self) {
        note(&self.1, self.0);
    }
}

#[test]
fn drop_and_on_remove_run_in_the_runtime_that_loaded_the_value_while_that_lives() {
    for (how, ttl) in [("invalidate", "1h"), ("expire", "200ms"), ("shrink", "1h"), ("drop", "1h")]
    {
        let (dropped, removed) = (Seen::default(), Seen::default());
        let listener = Arc::clone(&removed);
        let builder = Cache::<u64, Arc<Connection>>::builder().ttl(ttl).capacity(3);
        let cache = builder.on_remove(move |&id, _, _| note(&listener, id));
        let cache = cache.build().unwrap();
        let mut runtimes = vec![without_timers(), without_timers(), without_timers()];
        let connect = |id| Arc::new(Connection(id, Arc::clone(&dropped)));
        for (id, runtime) in (0..).zip(&runtimes) {
            runtime.block_on(async { drop(cache.get_or_load(&id, async || connect(id)).await) });
        }
        let [a, b, dead] = [0, 1, 2].map(|at| Some(runtimes[at].handle().id()));
        runtimes.pop();
        match how {
            "invalidate" => cache.blocking().invalidate_all().unwrap(),
            "shrink" => {
                cache.set_capacity(1).unwrap();
                cache.blocking().set(&9, Arc::new(Connection(9, Seen::default()))).unwrap();
            }
            _ => {}
        }
        let kept = (how != "drop").then_some(cache);
        eventually(|| dropped.lock().unwrap().len() == 3);
        for seen in [&dropped, &removed].into_iter().take(if kept.is_some() { 2 } else { 1 }) {
            let mut seen = seen.lock().unwrap().clone();
            seen.sort_by_key(|&(id, _)| id);
            assert_eq!(seen[..2], [(0, a), (1, b)], "{how}");
            // A value may expire before its runtime has ended.
            assert!(seen[2].1 != dead || how == "expire", "{how}");
        }
    }
}

#[test]
fn an_expired_value_can_spawn_as_it_is_dropped() {
    struct Closes(mpsc::Sender<()>);
    impl Drop for Closes {
        fn drop(&mut self) {
            let closed = self.0.clone();
            tokio::spawn(async move { closed.send(()) });
        }
    }
    #[cached(ttl = "50ms", key = ())]
    async fn connection(closed: mpsc::Sender<()>) -> Arc<Closes> {
        Arc::new(Closes(closed))
    }
    let runtime = runtime::Builder::new_multi_thread().worker_threads(1).build().unwrap();
    let (closed, is_closed) = mpsc::channel();
    runtime.block_on(async { drop(connection(closed).await) });
    is_closed.recv_timeout(secs(30)).unwrap();
}

#[test]
fn runtimes_that_have_ended_leave_room_for_new_ones() {
    let (seen, cache) =
        (Seen::default(), Cache::<u64, Arc<Connection>>::builder().build().unwrap());
    for id in 0..300 {
        let (runtime, value) = (without_timers(), Arc::new(Connection(id, Arc::clone(&seen))));
        runtime.block_on(cache.set(&id, value)).unwrap();
        cache.blocking().invalidate(&id).unwrap();
        assert_eq!(seen.lock().unwrap().pop(), Some((id, Some(runtime.handle().id()))));
    }
}
