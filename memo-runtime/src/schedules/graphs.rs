//! Promise 4 through `follow` and `tags_from`, on random graphs of calls.
//!
//! The origin is a list of *facts*, each with a version: one for each key of each cache, and one for
//! each tag. An outcome tells the oldest version of every fact that went into it.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use shuttle::future::{block_on, yield_now};
use shuttle::rand::{Rng, thread_rng};

use super::{TTL, explore};
use crate::api::cache::Cache;
use crate::api::explain::explain;
use crate::api::invalidate::invalidate_tag;
use crate::api::test_util::Scope;
use crate::types::explanation::Source;

const LEVELS: usize = 4;
const KEYS: usize = 2;
const NODES: usize = LEVELS * KEYS;
const TAGS: usize = 3;

/// The version of each fact. Those of the nodes come first, and then those of the tags.
type Versions = BTreeMap<usize, u64>;

#[derive(Debug, Clone, Default)]
struct Built {
    from: Versions,
    /// What `tags_from` gives.
    tag: Option<usize>,
    is_kept: bool,
}

/// An error is built from facts too, and its caller goes on with them.
type Outcome = Result<Built, Built>;

#[derive(Clone, Copy)]
enum Fate {
    Kept,
    NoLifetime,
    Fails,
}

#[derive(Clone, Copy)]
enum Front {
    Inline,
    Spawned,
    Batch,
}

/// One key of one cache. Node `n` is in the cache of level `n / KEYS`.
struct Node {
    calls: Vec<(usize, Front)>,
    calls_at_once: bool,
    tag: Option<usize>,
    fate: Fate,
}

struct Graph {
    scope: Scope,
    nodes: Vec<Node>,
    /// Each with whether it has `tags_from`.
    caches: Vec<(Cache<usize, Built, Built>, bool)>,
    /// These are not shuttle's atomics: the schedules are better spent in the engine.
    versions: [AtomicU64; NODES + TAGS],
    /// No call that starts now may get older versions than these.
    floors: [AtomicU64; NODES + TAGS],
}

fn below(limit: usize) -> usize {
    thread_rng().gen_range(0..limit)
}

fn one_in(chances: usize) -> bool {
    below(chances) == 0
}

fn any_front() -> Front {
    [Front::Inline, Front::Inline, Front::Spawned, Front::Batch][below(4)]
}

/// A task that waits for one of shuttle's mutexes forgets that it was woken earlier in the same
/// poll, as by another branch of a join. This wakes it again.
async fn keeping_wakes<F: Future>(future: F) -> F::Output {
    struct Noting(AtomicBool, Waker);
    impl Wake for Noting {
        fn wake(self: Arc<Self>) {
            self.0.store(true, SeqCst);
            self.1.wake_by_ref();
        }
    }
    let mut future = pin!(future);
    let noting = Arc::new(Noting(false.into(), poll_fn(|cx| cx.waker().clone().into()).await));
    poll_fn(|cx| {
        noting.0.store(false, SeqCst);
        let polled = future.as_mut().poll(&mut Context::from_waker(&Arc::clone(&noting).into()));
        if noting.0.load(SeqCst) {
            cx.waker().wake_by_ref();
        }
        polled
    })
    .await
}

impl Node {
    /// It calls the next level and any deeper one. The first has a diamond below it.
    fn random(node: usize) -> Self {
        let next = (node / KEYS + 1) * KEYS;
        let calls = match node {
            0 => vec![next, next + 1],
            _ if next == NODES => Vec::new(),
            _ if next == 2 * KEYS => vec![next, next + below(NODES - next)],
            _ => vec![next + below(KEYS), next + below(NODES - next)],
        };
        Self {
            calls: calls.into_iter().map(|node| (node, any_front())).collect(),
            calls_at_once: one_in(2),
            tag: one_in(3).then(|| below(TAGS)),
            fate: match below(8) {
                0 if node >= KEYS => Fate::NoLifetime,
                1 if node >= KEYS => Fate::Fails,
                _ => Fate::Kept,
            },
        }
    }
}

impl Graph {
    fn random() -> Arc<Self> {
        let scope = Scope::new().enter();
        let nodes: Vec<_> = (0..NODES).map(Node::random).collect();
        let cache = |level| {
            let tags: Vec<_> = nodes.iter().map(|node| node.tag).collect();
            let mut builder = Cache::builder()
                .ttl(TTL)
                .ttl_from(|built: &Built| if built.is_kept { TTL } else { Duration::ZERO })
                .tags(move |&node: &usize| tags[node].map(|tag| tag.to_string()))
                .follow(level + 1 < LEVELS)
                .detach(one_in(4));
            if level > 0 && one_in(3) {
                builder = builder.capacity(1).eviction("fifo");
            }
            if one_in(2) {
                builder = builder.share_error(Built::clone);
            }
            let has_late_tags = one_in(2);
            if has_late_tags {
                builder = builder.tags_from(|built| built.tag);
            }
            (builder.build().unwrap(), has_late_tags)
        };
        let caches = (0..LEVELS).map(cache).collect();
        let (versions, floors) = Default::default();
        Arc::new(Self { scope: Scope::clone(&scope), nodes, caches, versions, floors })
    }

    fn cache_of(&self, node: usize) -> &Cache<usize, Built, Built> {
        &self.caches[node / KEYS].0
    }

    fn body(self: Arc<Self>, node: usize) -> BoxFuture<'static, Outcome> {
        Box::pin(async move {
            let Node { ref calls, calls_at_once, tag, fate } = self.nodes[node];
            let has_late_tag = self.caches[node / KEYS].1 && !matches!(fate, Fate::Fails);
            let late_tag = has_late_tag.then(|| below(TAGS));
            let facts = [tag, late_tag].into_iter().flatten().map(|tag| NODES + tag).chain([node]);
            let mut from: Versions =
                facts.map(|fact| (fact, self.versions[fact].load(SeqCst))).collect();
            let calls = calls.iter().map(|&(inner, front)| self.call(inner, front));
            let mut parts = Vec::new();
            if calls_at_once {
                parts = keeping_wakes(join_all(calls)).await;
            } else {
                for call in calls {
                    parts.push(call.await);
                }
            }
            for (fact, version) in parts.into_iter().flatten() {
                from.entry(fact).and_modify(|own| *own = version.min(*own)).or_insert(version);
            }
            yield_now().await;
            let built = Built { from, tag: late_tag, is_kept: matches!(fate, Fate::Kept) };
            if matches!(fate, Fate::Fails) { Err(built) } else { Ok(built) }
        })
    }

    async fn call(self: &Arc<Self>, node: usize, front: Front) -> Versions {
        let (cache, body) = (self.cache_of(node), || Arc::clone(self).body(node));
        let outcome = match front {
            Front::Inline => cache.get_or_load(&node, body).await,
            Front::Spawned => cache.get_or_spawn(&node, body).await,
            Front::Batch => {
                let many = |_| body().map(move |built| Ok(BTreeMap::from([(node, built?)])));
                cache.get_or_spawn_many([node], many).await.map(|values| values[&node].clone())
            }
        };
        outcome.unwrap_or_else(|built| built).from
    }

    /// Tells whether it was a hit.
    async fn checked_call(self: &Arc<Self>, node: usize) -> bool {
        let floors = self.floors.each_ref().map(|floor| floor.load(SeqCst));
        let (from, explanation) = explain(self.call(node, any_front())).await;
        for (fact, version) in from {
            let (floor, source) = (floors[fact], explanation.source());
            assert!(
                version >= floor,
                "node {node} has version {version} of fact {fact} after {floor}, from {source:?}"
            );
        }
        explanation.source() == Source::Memory
    }

    async fn read(self: Arc<Self>) {
        for _ in 0..2 {
            let node = if one_in(3) { below(NODES) } else { below(KEYS) };
            let mut call = pin!(self.checked_call(node));
            if !one_in(4) {
                call.await;
                continue;
            }
            // It is cancelled, unless it ends within a few polls.
            for _ in 0..=below(4) {
                if (&mut call).now_or_never().is_some() {
                    break;
                }
                yield_now().await;
            }
        }
    }

    /// Two writers have no fact in common, or a `set` could bring back what the other has replaced.
    async fn write(self: Arc<Self>, writer: usize) {
        for _ in 0..below(8) {
            yield_now().await;
        }
        let fact = below((NODES + TAGS + 1 - writer) / 2) * 2 + writer;
        let version = self.versions[fact].fetch_add(1, SeqCst) + 1;
        match below(4) {
            _ if fact >= NODES => invalidate_tag((fact - NODES).to_string()).await,
            0 => self.cache_of(fact).invalidate_all().await,
            1 => {
                let built = Built { from: [(fact, version)].into(), tag: None, is_kept: true };
                self.cache_of(fact).set(&fact, Ok(built)).await
            }
            _ => self.cache_of(fact).invalidate(&fact).await,
        }
        .unwrap();
        self.floors[fact].store(version, SeqCst);
        self.checked_call(below(KEYS)).await;
    }
}

#[test]
fn no_call_gets_a_value_built_from_invalidated_data() {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    static HITS: AtomicU64 = AtomicU64::new(0);
    explore(|| {
        let graph = Graph::random();
        for _round in 0..2 {
            let readers = [(); 2].map(|()| Arc::clone(&graph).read().boxed());
            let writers = [0, 1].map(|writer| Arc::clone(&graph).write(writer).boxed());
            let spawn = |task| shuttle::future::spawn(graph.scope.run(task));
            let tasks: Vec<_> = readers.into_iter().chain(writers).map(spawn).collect();
            tasks.into_iter().for_each(|task| block_on(task).unwrap());

            // Whatever the race has left in the caches with `follow` is hit now.
            for node in 0..NODES - KEYS {
                let is_hit = block_on(graph.scope.run(graph.checked_call(node)));
                CALLS.fetch_add(1, SeqCst);
                HITS.fetch_add(is_hit.into(), SeqCst);
            }
        }
        while graph.caches.iter().any(|(cache, _)| cache.stats().loads_in_flight > 0) {
            shuttle::thread::yield_now();
        }
    });
    let (calls, hits) = (CALLS.load(SeqCst), HITS.load(SeqCst));
    println!("{hits} of {calls} calls after a race were hits");
    assert!(hits > calls / 2);
}
