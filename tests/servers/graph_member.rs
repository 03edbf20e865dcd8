//! One process that calls a random graph of cached functions:
//! `graph-member URL FOLDER SEED LOCAL_TTL NUMBER`. It takes a command on each line of its input, and
//! answers each with a line. It exits if a call returns something too old.
//!
//! The folder is the origin. It has a *fact* for each key of each cache, and for each tag. The length
//! of the file `version-N` is the version of fact N. That of `floor-N` is the oldest version that a
//! call which begins now may be built from.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use fastrand::Rng;
use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, TryStreamExt};
use memo_runtime::store::{self, Options, SharedStore};
use memo_runtime::{Cache, Error, Source, explain, invalidate_tag};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

const LEVELS: usize = 4;
const KEYS: usize = 3;
const NODES: usize = LEVELS * KEYS;
const TAGS: usize = 4;
const HOUR: Duration = Duration::from_secs(3_600);
const MILLISECOND: Duration = Duration::from_millis(1);

/// The oldest version of each fact that went into an outcome. The nodes' facts come before the tags'.
type Versions = BTreeMap<usize, u64>;

/// With what `tags_from` gives, and whether it has a lifetime.
type Value = (Versions, Option<usize>, bool);

/// An error is built from facts too, and its caller goes on with them.
type Level = Cache<usize, Value, Versions>;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    Kept,
    NoLifetime,
    Fails,
}

/// One key of one cache. Node `n` is in the cache of level `n / KEYS`.
struct Node {
    calls: Vec<usize>,
    calls_at_once: bool,
    tag: Option<usize>,
    has_late_tag: bool,
    /// Which one it has goes round with the node's version.
    fates: [Fate; 3],
}

fn argument(at: usize) -> String {
    std::env::args().nth(at).expect("five arguments")
}

static STORE: LazyLock<SharedStore> = LazyLock::new(|| {
    let options = Options::default().timeout(Duration::from_secs(20));
    // No breaker, as a trial that is cancelled would keep it open for that long.
    store::open_with(&argument(1), options.circuit_breaker(0, MILLISECOND)).unwrap()
});
static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| argument(2).into());
static SEED: LazyLock<u64> = LazyLock::new(|| argument(3).parse().unwrap());

/// Each node calls the next level and any deeper one. The first has a diamond below it.
static GRAPH: LazyLock<Vec<Node>> = LazyLock::new(|| {
    let mut rng = Rng::with_seed(*SEED);
    let node = |node| {
        let next = (node / KEYS + 1) * KEYS;
        let calls = match node {
            0 => vec![next, next + 1],
            _ if next == NODES => Vec::new(),
            _ if node == KEYS || node == KEYS + 1 => vec![next, rng.usize(next..NODES)],
            _ => vec![next + rng.usize(..KEYS), rng.usize(next..NODES)],
        };
        let fates = [(); 3].map(|()| match rng.u8(..8) {
            0 if node >= KEYS => Fate::NoLifetime,
            1 if node >= KEYS => Fate::Fails,
            _ => Fate::Kept,
        });
        Node {
            calls,
            calls_at_once: rng.bool(),
            tag: (rng.u8(..4) == 0).then(|| rng.usize(..TAGS)),
            has_late_tag: has_tags_from(node / KEYS) && rng.bool(),
            fates,
        }
    };
    (0..NODES).map(node).collect()
});

static CACHES: LazyLock<[Level; LEVELS]> = LazyLock::new(|| {
    std::array::from_fn(|level| {
        let mut builder = Cache::builder()
            .name(format!("level-{level}"))
            .version(*SEED)
            .store(&*STORE)
            .ttl(HOUR)
            .local_ttl(&*argument(4))
            .ttl_from(|&(.., is_kept): &Value| if is_kept { HOUR } else { Duration::ZERO })
            .tags(|&node: &usize| GRAPH[node].tag.map(tag_name))
            .follow(level + 1 < LEVELS);
        if level > 0 {
            builder = builder.capacity(KEYS as u64 - 1);
        }
        if has_tags_from(level) {
            builder = builder.tags_from(|value| value.1.map(tag_name));
        }
        builder.build().unwrap()
    })
});

/// A process that has dropped its copy of this has heard all that was announced before.
static BEACON: LazyLock<Cache<(), ()>> = LazyLock::new(|| {
    Cache::builder().name("beacon").store(&*STORE).ttl(HOUR).local_ttl(HOUR).build().unwrap()
});

/// The calls of the top level, and the hits among them.
static TOP_CALLS: AtomicU64 = AtomicU64::new(0);
static TOP_HITS: AtomicU64 = AtomicU64::new(0);

/// The node whose bodies wait before they return, and the facts that one of them has read.
static HELD: Mutex<Option<(usize, Versions)>> = Mutex::new(None);

fn has_tags_from(level: usize) -> bool {
    (level as u64 + *SEED) % 2 == 1
}

fn tag_name(tag: usize) -> String {
    format!("{}:{tag}", *SEED)
}

fn length_of(file: &str, fact: usize) -> u64 {
    FOLDER.join(format!("{file}-{fact}")).metadata().map_or(0, |file| file.len())
}

fn body(node: usize) -> BoxFuture<'static, Result<Value, Versions>> {
    Box::pin(async move {
        let Node { ref calls, calls_at_once, tag, has_late_tag, fates } = GRAPH[node];
        let own = length_of("version", node);
        let fate = fates[own as usize % fates.len()];
        let late_tag = (has_late_tag && fate != Fate::Fails).then(|| (node + own as usize) % TAGS);
        let tags = [tag, late_tag].into_iter().flatten().map(|tag| NODES + tag);
        let mut from: Versions =
            tags.map(|fact| (fact, length_of("version", fact))).chain([(node, own)]).collect();
        let mut parts = Vec::new();
        if calls_at_once {
            parts = join_all(calls.iter().map(|&inner| call(inner))).await;
        } else {
            for &inner in calls {
                parts.push(call(inner).await);
            }
        }
        for (fact, version) in parts.into_iter().flatten() {
            from.entry(fact).and_modify(|own| *own = version.min(*own)).or_insert(version);
        }
        if fastrand::u8(..4) == 0 {
            sleep(fastrand::u32(..8) * MILLISECOND).await;
        }
        while is_held(node, &from) {
            sleep(MILLISECOND).await;
        }
        if fate == Fate::Fails { Err(from) } else { Ok((from, late_tag, fate == Fate::Kept)) }
    })
}

fn is_held(node: usize, from: &Versions) -> bool {
    let mut held = HELD.lock().unwrap();
    held.as_mut().filter(|held| held.0 == node).map(|held| held.1.clone_from(from)).is_some()
}

/// Has the node loaded again, and holds its body back. Returns the facts that this has read, or only
/// the node's own if another process got to load it.
async fn hold(node: usize, callers: &mut JoinSet<()>) -> Vec<usize> {
    CACHES[node / KEYS].invalidate(&node).await.unwrap();
    *HELD.lock().unwrap() = Some((node, Versions::new()));
    let facts = || Vec::from_iter(HELD.lock().unwrap().as_ref().unwrap().1.keys().copied());
    let call = callers.spawn(checked_call(node));
    until(async || call.is_finished() || !facts().is_empty()).await;
    if call.is_finished() { vec![node] } else { facts() }
}

async fn call(node: usize) -> Versions {
    let cache = &CACHES[node / KEYS];
    let outcome = if fastrand::u8(..4) == 0 {
        let many = |_| body(node).map(|value| Ok(BTreeMap::from([(node, value?)])));
        cache.get_or_load_many([node], many).await.map(|values| values[&node].clone())
    } else {
        cache.get_or_load(&node, || body(node)).await
    };
    outcome.map_or_else(|from| from, |(from, ..)| from)
}

async fn checked_call(node: usize) {
    let floors: Vec<_> = (0..NODES + TAGS).map(|fact| length_of("floor", fact)).collect();
    let (from, explanation) = explain(call(node)).await;
    let source = explanation.source();
    for (fact, version) in from {
        let (floor, seed) = (floors[fact], *SEED);
        assert!(
            version >= floor,
            "seed {seed}: node {node} has version {version} of fact {fact} after {floor}, from {source:?}"
        );
    }
    if node < KEYS {
        TOP_CALLS.fetch_add(1, Relaxed);
        TOP_HITS.fetch_add(matches!(source, Source::Memory | Source::Store).into(), Relaxed);
    }
}

async fn make_calls(count: usize, mut rng: Rng) {
    for _ in 0..count {
        let node = if rng.u8(..4) > 0 { rng.usize(..KEYS) } else { rng.usize(..NODES) };
        let patience = if rng.u8(..8) == 0 { rng.u32(..5) * MILLISECOND } else { HOUR };
        let _ = timeout(patience, checked_call(node)).await;
    }
}

async fn write(fact: usize, how: &str) -> Result<(), Error> {
    if fact >= NODES {
        return invalidate_tag(tag_name(fact - NODES)).await;
    }
    let cache = &CACHES[fact / KEYS];
    match how {
        "set" => {
            let from = Versions::from([(fact, length_of("version", fact))]);
            cache.set(&fact, Ok((from, None, true))).await
        }
        "all" => cache.invalidate_all().await,
        _ => cache.invalidate(&fact).await,
    }
}

/// Deletes keys without telling anybody. Marks stay, as to lose one is to forget an invalidation.
async fn evict(is_evicted: impl Fn(&[u8]) -> bool) {
    let keys: Vec<_> = STORE.keys("memo:").try_collect().await.unwrap();
    for (key, value) in keys.iter().zip(STORE.get_many(&keys).await.unwrap()) {
        if !key.starts_with("memo:mark:{") && value.is_some_and(|value| is_evicted(&value)) {
            STORE.delete(key).await.unwrap();
        }
    }
}

async fn until(done: impl AsyncFn() -> bool) {
    while !done().await {
        sleep(MILLISECOND).await;
    }
}

async fn answer(command: &[&str], callers: &mut JoinSet<()>, rng: &mut Rng) -> String {
    match *command {
        ["size"] => return format!("{NODES} {TAGS}"),
        ["hold", node] => {
            let facts = hold(node.parse().unwrap(), callers).await;
            return facts.iter().map(usize::to_string).collect::<Vec<_>>().join(" ");
        }
        ["release"] => *HELD.lock().unwrap() = None,
        ["hits"] => return format!("{} {}", TOP_HITS.load(Relaxed), TOP_CALLS.load(Relaxed)),
        ["write", fact, how] => {
            return write(fact.parse().unwrap(), how).await.is_ok().to_string();
        }
        ["start_calls", count] => _ = callers.spawn(make_calls(count.parse().unwrap(), rng.fork())),
        ["start_call_of", node] => _ = callers.spawn(checked_call(node.parse().unwrap())),
        ["await_calls"] => while callers.join_next().await.is_some() {},
        ["await_store"] => {
            let owes = |cache: &Level| cache.stats().unreplayed_invalidations > 0;
            until(async || STORE.ping().await.is_ok() && !CACHES.iter().any(owes)).await;
        }
        ["evict_some"] => evict(|_| fastrand::u8(..8) == 0).await,
        ["evict_leases"] => evict(|value| value.starts_with(b"me\x01\x03")).await,
        ["copy_beacon"] => {
            let source = async || explain(BEACON.get_or_load(&(), || async {})).await.1.source();
            until(async || source().await == Source::Memory).await;
        }
        ["invalidate_beacon"] => BEACON.invalidate(&()).await.unwrap(),
        ["await_beacon"] => until(async || BEACON.is_empty()).await,
        _ => panic!("unknown command {command:?}"),
    }
    "done".to_owned()
}

fn main() {
    // A panic in any task fails the test, which finds this process gone.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1)
    }));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    LazyLock::force(&CACHES);
    let mut rng = Rng::with_seed(*SEED << 8 | argument(5).parse::<u64>().unwrap());
    let mut callers = JoinSet::new();
    for line in std::io::stdin().lines() {
        let line = line.unwrap();
        let command: Vec<_> = line.split(' ').collect();
        println!("{}", runtime.block_on(answer(&command, &mut callers, &mut rng)));
    }
}
