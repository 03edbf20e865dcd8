//! A test suite that any store can run. Needs the `test-util` feature.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let store = memo_runtime::store::open("memory:")?;
//! let skipped = memo_runtime::store::conformance::check(&store).await?;
//! assert!(skipped.is_empty());
//! # Ok(()) }
//! ```

use std::collections::BTreeSet;
use std::fmt::{self, Debug};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all, try_join_all};
use futures_util::{FutureExt, TryStreamExt};

use crate::rt::random::random;
use crate::rt::sync::lock_std;
use crate::store::handle::SharedStore;
use crate::store::io;
use crate::store::notice::{Event, Notice, Subscriber};
use crate::store::op::{Expected, Op, Reply, Ttl};
use crate::types::error::{Error, ErrorKind};

/// Long enough for a store that keeps only whole seconds.
const SHORT: Option<Duration> = Some(Duration::from_secs(2));
const LONG: Option<Duration> = Some(Duration::from_secs(600));
const PATIENCE: Duration = Duration::from_secs(10);

const AWKWARD: &[&str] = &[
    "", "a", "A", "a ", " a", "a b", "a\n", "a\r\nb", "a\0b", "a*", "a?", "a[b]", "a\\", "a%",
    "a_", "a%5F", "a'\";--", "{a}", "a{}", "a:b", "é", "e\u{301}", "🦀",
];

/// A case that the store did not pass.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Failure {
    /// The name of the case.
    pub case: &'static str,
    /// What went wrong.
    pub problem: String,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.case, self.problem)
    }
}

impl std::error::Error for Failure {}

/// Runs every case, in a namespace of its own, and returns the names of the optional ones that
/// the store does not support. It takes a few seconds of real time, and needs a tokio runtime.
///
/// # Errors
///
/// The first case that fails.
pub async fn check(store: &SharedStore) -> Result<Vec<&'static str>, Failure> {
    type Case = fn(SharedStore) -> BoxFuture<'static, Checked>;
    macro_rules! cases {
        ($($case:ident $optional:literal),*) => { [$((stringify!($case), $optional, (|store| $case(store).boxed()) as Case)),*] };
    }
    let cases = cases!(values false, conditions false, batches false, awkward_keys false, counters false, contention false, expiry false, ttls true, listing true, bus true);
    let (root, mut skipped) =
        (store.namespace(&format!("conformance-{:x}", u64::from_be_bytes(random()))), Vec::new());
    for (case, optional, run) in cases {
        match run(root.namespace(case)).await {
            Ok(()) => {}
            Err(error) if optional && error.kind() == ErrorKind::Unsupported => skipped.push(case),
            Err(error) => return Err(Failure { case, problem: error.to_string() }),
        }
    }
    // A store that cannot flush lets the keys expire.
    let _ = root.flush().await;
    Ok(skipped)
}

type Checked = Result<(), Error>;

fn same<T: PartialEq + Debug>(what: &str, got: T, expected: T) -> Checked {
    if got == expected {
        return Ok(());
    }
    Err(Error::new(
        ErrorKind::InvalidData,
        format!("{what} gave {:.200}, not {:.200}", format!("{got:?}"), format!("{expected:?}")),
    ))
}

fn bytes(text: &'static str) -> Option<Bytes> {
    Some(text.into())
}

async fn eventually<F: Future<Output = Result<bool, Error>>>(
    what: &str,
    test: impl Fn() -> F,
) -> Checked {
    let start = Instant::now();
    while !test().await? {
        same(what, start.elapsed() < PATIENCE, true)?;
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

async fn values(store: SharedStore) -> Checked {
    store.ping().await?;
    same(
        "a new key",
        (store.get("key").await?, store.has("key").await?, store.delete("key").await?),
        (None, false, false),
    )?;
    for value in [Bytes::new(), (0..=255).collect(), "END\r\n".into(), vec![7; 512 * 1024].into()] {
        store.set("key", value.clone(), LONG).await?;
        same(
            "get after set",
            (store.get("key").await?, store.has("key").await?),
            (Some(value), true),
        )?;
    }
    same("delete", (store.delete("key").await?, store.get("key").await?), (true, None))
}

async fn conditions(store: SharedStore) -> Checked {
    same(
        "conditions on no value",
        [store.set_if_equal("key", "", "x", LONG).await?, store.delete_if_equal("key", "").await?],
        [false; 2],
    )?;
    same(
        "set-if-absent",
        [
            store.set_if_absent("key", "ab", LONG).await?,
            store.set_if_absent("key", "x", LONG).await?,
        ],
        [true, false],
    )?;
    for wrong in ["", "a", "abc", "AB"] {
        let done = [
            store.set_if_equal("key", wrong, "x", LONG).await?,
            store.delete_if_equal("key", wrong).await?,
        ];
        same(
            "conditions on another value",
            (done, store.get("key").await?),
            ([false; 2], bytes("ab")),
        )?;
    }
    same(
        "conditional write",
        (store.set_if_equal("key", "ab", "", LONG).await?, store.get("key").await?),
        (true, bytes("")),
    )?;
    same(
        "conditional delete",
        (store.delete_if_equal("key", "").await?, store.get("key").await?),
        (true, None),
    )?;

    let long = Bytes::from(vec![1; 100]);
    let head = |value: &[u8]| Expected::head_of(&Bytes::copy_from_slice(value));
    let ops = [
        Op::swap_if("key", head(&[]), bytes("x"), LONG),
        Op::swap("key", None, Some(long.clone()), LONG),
        Op::swap("key", None, bytes("x"), LONG),
        Op::swap_if("key", head(&long[..63]), None, None),
        Op::extend("key", head(&[2; 64]), LONG),
        Op::extend("key", head(&long), LONG),
        Op::swap_if("key", head(&long), None, None),
        Op::extend("key", head(&long), LONG),
    ];
    same(
        "conditions on the head",
        &store.execute(&ops).await?[..],
        &[false, true, false, false, false, true, true, false].map(Reply::Done),
    )
}

async fn batches(store: SharedStore) -> Checked {
    let keys = || (0..300).map(|n| n.to_string());
    store.set_many(keys().step_by(2).map(|key| (key.clone(), key)), LONG).await?;
    let expected = keys().enumerate().map(|(at, key)| (at % 2 == 0).then(|| key.into())).collect();
    same("a batch of gets", store.get_many(keys()).await?, expected)?;
    same("a batch of deletes", store.delete_many(keys()).await?, 150)?;
    let ops = [
        Op::add("0", "a", LONG),
        Op::add("0", "b", LONG),
        Op::swap("0", bytes("a"), bytes("c"), LONG),
        Op::get("0"),
    ];
    same(
        "a batch on one key",
        &store.execute(&ops).await?[..],
        &[
            Reply::Value(None),
            Reply::Value(bytes("a")),
            Reply::Done(true),
            Reply::Value(bytes("c")),
        ],
    )
}

async fn awkward_keys(store: SharedStore) -> Checked {
    let long = ["a", "b"].map(|end| "k".repeat(1_000) + end);
    let keys: Vec<_> = AWKWARD.iter().map(|&key| key.to_owned()).chain(long).collect();
    for key in &keys {
        same(
            &format!("set-if-absent of {key:?}"),
            store.set_if_absent(key, key.clone(), LONG).await?,
            true,
        )?;
    }
    same(
        "awkward keys",
        store.get_many(keys.clone()).await?,
        keys.into_iter().map(|key| Some(key.into())).collect(),
    )
}

async fn counters(store: SharedStore) -> Checked {
    same(
        "a counter",
        [store.increment("n", 5, LONG).await?, store.increment("n", -7, LONG).await?],
        [5, -2],
    )?;
    same("a counter's value", store.get("n").await?, bytes("-2"))?;
    same("a large counter", store.increment("large", i64::MAX - 1, LONG).await?, i64::MAX - 1)?;
    store.set("text", "five", LONG).await?;
    for key in ["large", "text"] {
        same(
            "counting past the limit or on text",
            store.increment(key, 2, LONG).await.map_err(|error| error.kind()),
            Err(ErrorKind::InvalidData),
        )?;
    }
    same("a counter after an error", store.increment("large", 1, LONG).await?, i64::MAX)
}

async fn contention(store: SharedStore) -> Checked {
    const TASKS: i64 = 8;
    const ROUNDS: i64 = 10;
    store.set("swapped", "", LONG).await?;
    let race = |store: SharedStore| async move {
        let mut wins = 0;
        for round in 0..ROUNDS {
            wins += i64::from(store.set_if_absent(&round.to_string(), "", LONG).await?);
            store.increment("counted", 1, LONG).await?;
            loop {
                let old = store.one(Op::get("swapped")).await?.into_value()?.unwrap_or_default();
                if store
                    .set_if_equal("swapped", old.clone(), [&old[..], b"x"].concat(), LONG)
                    .await?
                {
                    break;
                }
            }
        }
        Ok::<_, Error>(wins)
    };
    let tasks = join_all((0..TASKS).map(|_| tokio::spawn(race(store.clone())))).await;
    let wins = tasks
        .into_iter()
        .map(|task| task.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
        .sum::<Result<i64, _>>()?;
    same("winners of set-if-absent", wins, ROUNDS)?;
    same("increments", store.increment("counted", 0, LONG).await?, TASKS * ROUNDS)?;
    same(
        "conditional writes",
        store.get("swapped").await?.map(|value| value.len() as i64),
        Some(TASKS * ROUNDS),
    )
}

async fn expiry(store: SharedStore) -> Checked {
    let x = || Expected::head_of(&"x".into());
    let lasting = [
        vec![Op::set("a", "x", SHORT), Op::set("a", "x", None)],
        vec![Op::set("b", "x", SHORT), Op::expire("b", LONG)],
        vec![Op::set("c", "x", SHORT), Op::extend("c", x(), LONG)],
        vec![Op::set("d", "x", Some(Duration::from_secs(40 * 86_400)))],
        vec![Op::set("e", "x", Some(Duration::MAX))],
    ];
    let expiring = [
        vec![Op::set("f", "x", SHORT), Op::add("f", "y", LONG)],
        vec![Op::add("g", "x", SHORT)],
        vec![Op::set("h", "x", None), Op::swap("h", bytes("x"), bytes("x"), SHORT)],
        vec![Op::set("i", "x", None), Op::expire("i", SHORT)],
        vec![Op::increment("j", 1, SHORT)],
    ];
    store.execute(&[lasting.concat(), expiring.concat()].concat()).await?;
    same("a key within its ttl", store.get("g").await?, bytes("x"))?;
    let gone = || async {
        Ok(store.get_many(["f", "g", "h", "i", "j"]).await?.iter().all(Option::is_none))
    };
    eventually("expiry in time", gone).await?;
    let ops = [
        Op::has("f"),
        Op::expire("f", LONG),
        Op::extend("f", x(), LONG),
        Op::swap("g", bytes("x"), None, None),
        Op::delete("h"),
    ];
    same("expired keys", store.execute(&ops).await?, vec![Reply::Done(false); 5])?;
    same(
        "reusing expired keys",
        (store.set_if_absent("i", "y", LONG).await?, store.increment("j", 1, LONG).await?),
        (true, 1),
    )?;
    same("keys that were to last", store.delete_many(["a", "b", "c", "d", "e"]).await?, 5)
}

async fn ttls(store: SharedStore) -> Checked {
    same("the ttl of no key", store.ttl("key").await?, Ttl::Absent)?;
    store.increment("key", 1, LONG).await?;
    store
        .execute(&[
            Op::increment("key", 1, SHORT),
            Op::extend("key", Expected::head_of(&"2".into()), SHORT),
        ])
        .await?;
    let ttl = store.ttl("key").await?;
    same(
        &format!("a ttl of 600s, {ttl:?},"),
        matches!(ttl, Ttl::Left(left) if (570..=601).contains(&left.as_secs())),
        true,
    )?;
    store.expire("key", None).await?;
    same("a ttl that was cleared", store.ttl("key").await?, Ttl::Forever)?;
    store.delete("key").await.map(drop)
}

async fn listing(store: SharedStore) -> Checked {
    let list = async |store: &SharedStore, prefix: &str| {
        store.keys(prefix).try_collect::<BTreeSet<_>>().await
    };
    let (inside, beside) = (store.namespace("n*"), store.namespace("n*:x"));
    let mut keys: BTreeSet<_> = AWKWARD
        .iter()
        .map(|&key| key.to_owned())
        .chain((0..2_500).map(|n| format!("many:{n}")))
        .collect();
    list(&inside, "").await?;
    for keys in Vec::from_iter(keys.clone()).chunks(250) {
        inside.set_many(keys.iter().map(|key| (key.clone(), "")).collect::<Vec<_>>(), LONG).await?;
    }
    beside.set("a", "", LONG).await?;
    for prefix in AWKWARD {
        same(
            &format!("the keys under {prefix:?}"),
            list(&inside, prefix).await?,
            keys.iter().filter(|key| key.starts_with(prefix)).cloned().collect(),
        )?;
    }
    same(
        "deleting by prefix",
        [inside.delete_prefix("a%").await?, inside.delete_prefix("many:").await?],
        [2, 2_500],
    )?;
    keys.retain(|key| !key.starts_with("a%") && !key.starts_with("many:"));
    same("the keys that are left", list(&inside, "").await?, keys)?;
    inside.flush().await?;
    same("a flush", (list(&inside, "").await?.len(), beside.has("a").await?), (0, true))
}

async fn bus(store: SharedStore) -> Checked {
    #[derive(Default)]
    struct Heard(Mutex<BTreeSet<String>>);

    impl Subscriber for Heard {
        fn on(&self, event: &Event<'_>) {
            if let Event::Notice { notice: Notice::Tag(tag), .. } = event {
                lock_std(&self.0).insert((*tag).to_owned());
            }
        }
    }

    let (other, heard) = (store.as_another_process(), Arc::new(Heard::default()));
    other.subscribe(Arc::downgrade(&heard) as Weak<Heard>);
    same(
        "listening",
        io::driven(other.is_trusted(crate::types::time::nanos(PATIENCE))).await,
        true,
    )?;
    other.check_has_bus()?;
    try_join_all(AWKWARD.iter().map(|tag| store.announce(Notice::Tag(tag), 0)).collect::<Vec<_>>())
        .await?;
    let has_heard = || async { Ok(AWKWARD.iter().all(|&tag| lock_std(&heard.0).contains(tag))) };
    eventually("hearing in time", has_heard).await
}
