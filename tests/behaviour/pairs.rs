//! Every two options of the builder, with a third by chance, under the same few troubles.
//!
//! The options come from their table. A new one joins by itself, or if it takes code,
//! this file does not compile until `sample!` has a value for it.

use std::collections::{BTreeSet, HashMap};
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use memo_runtime::__private::options::{Rule, Settings, cache_options};
use memo_runtime::store::{Mock, SharedStore};
use memo_runtime::test_util::Scope;
use memo_runtime::{Cache, CacheBuilder, codec};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::support::{Failure, Row, secs};

type Builder = CacheBuilder<u64, u64, Failure>;

/// How long a body takes.
const BODY: Duration = Duration::from_millis(60);
/// Long enough for a call to start its body or its wait.
const STEP: Duration = Duration::from_millis(10);
/// The samples of `ttl` and of `load_timeout`.
const TTL: Duration = Duration::from_secs(300);
const LOAD_TIMEOUT: Duration = Duration::from_secs(2);
/// After this long any load gives way, if a caller has stopped waiting for it or it is a refresh.
const HUNG: Duration = Duration::from_secs(31);
/// The key whose first load is in trouble, and one that has nothing to do with it.
const KEY: u64 = 10;
const OTHER_KEY: u64 = 20;

tokio::task_local!(static TENANT: u8);

/// Sets an option. It is `None` for one that the builder does not have.
macro_rules! sample {
    (ttl_from $($_:tt)*) => {
        Some(|b| b.ttl_from(|_| TTL))
    };
    (negative_if $($_:tt)*) => {
        Some(|b| b.negative_if(|error| *error == Failure::Gone))
    };
    (carry $($_:tt)*) => {
        Some(|b| b.carry(&TENANT))
    };
    (share_error $($_:tt)*) => {
        Some(|b| b.share_error(Clone::clone))
    };
    (weigher $($_:tt)*) => {
        Some(|b| b.weigher(|_| 2))
    };
    (on_remove $($_:tt)*) => {
        Some(|b| b.on_remove(|_, _, _| ()))
    };
    (tags $($_:tt)*) => {
        Some(|b| b.tags(|key| [format!("key:{key}")]))
    };
    (tags_from $($_:tt)*) => {
        Some(|b| b.tags_from(|value| [*value]))
    };
    (store $($_:tt)*) => {
        Some(|b| b.store(SharedStore::new(Mock::new())))
    };
    (codec $($_:tt)*) => {
        Some(|b| b.codec(codec::Json))
    };
    (eviction $($_:tt)*) => {
        Some(|b| b.eviction("lru"))
    };
    (name $($_:tt)*) => {
        Some(|b| b.name("rows"))
    };
    (version $($_:tt)*) => {
        Some(|b| b.version(2))
    };
    ($name:ident Call $($_:tt)*) => {
        None
    };
    ($name:ident $route:ident Flag) => {
        Some(|b| b.$name(true))
    };
    ($name:ident $route:ident Count $($_:tt)*) => {
        Some(|b| b.$name(1))
    };
    ($name:ident $route:ident Code $($_:tt)*) => {
        compile_error!(concat!("add a sample of ", stringify!($name)))
    };
    ($name:ident $route:ident $kind:ident $example:expr) => {
        Some(|b| b.$name($example))
    };
}

macro_rules! samples {
    ($($(#[$doc:meta])* $name:ident $(= $example:expr)? => $kind:ident, $route:ident $(, $rule:expr)*;)*) => {
        &[$((stringify!($name), sample!($name $route $kind $($example)?))),*]
    };
}

type Sample = Option<fn(Builder) -> Builder>;
const SAMPLES: &[(&str, Sample)] = cache_options!(samples);

#[derive(Debug, Clone)]
struct Options(BTreeSet<&'static str>);

impl Options {
    /// These options with those that they need, unless the rules refuse them.
    fn with(names: &[&'static str]) -> Option<Self> {
        let mut options = Self(names.iter().copied().collect());
        // The rules of the table do not know of these two, which only the builder has.
        options.0.extend(options.has("negative_if").then_some("share_error"));
        while let Some(needed) = options.needed() {
            options.0.insert(needed);
        }
        options.0.extend(options.has("store").then_some("name"));
        let _scope = Scope::new().enter();
        options.builder().build().is_ok().then_some(options)
    }

    fn needed(&self) -> Option<&'static str> {
        let rules =
            Settings::ROWS.iter().filter(|row| self.has(row.name)).flat_map(|row| row.rules);
        rules.into_iter().find_map(|rule| match rule {
            Rule::Needs(any, _) if !any.iter().any(|name| self.has(name)) => Some(any[0]),
            _ => None,
        })
    }

    fn has(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    fn builder(&self) -> Builder {
        let samples = SAMPLES.iter().filter(|(name, _)| self.has(name));
        samples
            .filter_map(|&(_, sample)| sample)
            .fold(Cache::builder(), |builder, set| set(builder))
    }
}

fn names() -> Vec<&'static str> {
    SAMPLES.iter().filter_map(|&(name, sample)| sample.and(Some(name))).collect()
}

/// Each pair that the rules allow. It gets a third option if the one that is drawn goes with it.
fn combinations(rng: &mut fastrand::Rng) -> Vec<Options> {
    let (names, mut all) = (names(), Vec::new());
    for (at, first) in names.iter().enumerate() {
        for second in &names[..at] {
            let third = names[rng.usize(..names.len())];
            all.extend(
                Options::with(&[first, second, third]).or_else(|| Options::with(&[first, second])),
            );
        }
    }
    all
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trouble {
    CallerDropped,
    CallerNotPolled,
    FirstBodyFails,
    EveryBodyFails,
    BodyPanics,
    BodyHangs,
    Invalidation,
}

#[derive(Default)]
struct Origin {
    /// `None` while the cache is being filled.
    trouble: Option<Trouble>,
    value: u64,
    /// The bodies that were given `KEY`.
    runs: usize,
    /// The key of each body that is running.
    running: Vec<u64>,
    most_at_once: usize,
    most_of_key_at_once: usize,
}

/// One run of the body.
struct Running(Arc<Mutex<Origin>>, u64);

impl Drop for Running {
    fn drop(&mut self) {
        let running = &mut self.0.lock().unwrap().running;
        running.remove(running.iter().position(|&key| key == self.1).unwrap());
    }
}

async fn body(shared: Arc<Mutex<Origin>>, keys: Vec<u64>) -> Result<HashMap<u64, u64>, Failure> {
    let key = if keys.contains(&KEY) { KEY } else { keys[0] };
    let (value, trouble) = {
        let origin = &mut *shared.lock().unwrap();
        origin.runs += usize::from(key == KEY);
        origin.running.push(key);
        let of_key = origin.running.iter().filter(|&&own| own == KEY).count();
        origin.most_at_once = origin.most_at_once.max(origin.running.len());
        origin.most_of_key_at_once = origin.most_of_key_at_once.max(of_key);
        let is_first = key == KEY && origin.runs == 1;
        (origin.value, origin.trouble.filter(|&own| is_first || own == Trouble::EveryBodyFails))
    };
    let _running = Running(shared, key);
    sleep(BODY).await;
    match trouble {
        Some(Trouble::FirstBodyFails | Trouble::EveryBodyFails) => Err(Failure::Down(0)),
        // This way to panic prints nothing.
        Some(Trouble::BodyPanics) => std::panic::resume_unwind(Box::new(())),
        Some(Trouble::BodyHangs) => std::future::pending().await,
        _ => Ok(keys.into_iter().map(|key| (key, value)).collect()),
    }
}

#[derive(Debug)]
struct Case {
    options: Options,
    trouble: Trouble,
    is_batch: bool,
    /// How many more callers of `KEY` come while its first load runs.
    waiters: usize,
    /// The age of a value that the cache starts with.
    age: Option<Duration>,
}

macro_rules! ensure {
    ($holds:expr, $($problem:tt)*) => {
        if !$holds {
            return Err(format!($($problem)*));
        }
    };
}

impl Case {
    fn call(
        &self,
        cache: &Cache<u64, u64, Failure>,
        origin: &Arc<Mutex<Origin>>,
        key: u64,
    ) -> impl Future<Output = Row> + Send + use<> {
        let (cache, origin, is_batch) = (cache.clone(), Arc::clone(origin), self.is_batch);
        async move {
            let load = |keys| body(Arc::clone(&origin), keys);
            if is_batch {
                return Ok(cache.get_or_spawn_many([key, key + 1], load).await?.remove(&key));
            }
            let load = || {
                let loading = load(vec![key]);
                async move { Ok(loading.await?.remove(&key)) }
            };
            cache.get_or_spawn(&key, load).await
        }
    }

    async fn run(&self) -> Result<(), String> {
        let (_scope, has) = (Scope::new().enter(), |name| self.options.has(name));
        let (cache, origin) = (self.options.builder().build().unwrap(), Arc::default());
        let call = |key| self.call(&cache, &origin, key);
        if let Some(age) = self.age {
            call(KEY).await.unwrap();
            sleep(age).await;
        }
        *origin.lock().unwrap() =
            Origin { trouble: Some(self.trouble), value: 1, ..Origin::default() };

        let (mut first, mut parked) = (None, None);
        if self.trouble == Trouble::CallerNotPolled {
            let mut call = Box::pin(call(KEY));
            parked = timeout(STEP, &mut call).await.is_err().then_some(call);
        } else {
            first = Some(tokio::spawn(call(KEY)));
            sleep(STEP).await;
        }
        // If the first call has started no body, none is the first.
        let has_begun = origin.lock().unwrap().runs > 0;
        origin.lock().unwrap().trouble.take_if(|own| !has_begun && *own != Trouble::EveryBodyFails);
        let deadline = Instant::now() + self.time_allowed();
        let keys = std::iter::repeat_n(KEY, self.waiters).chain([OTHER_KEY]);
        let mut others: Vec<_> = keys.map(|key| tokio::spawn(call(key))).collect();
        sleep(STEP).await;
        match self.trouble {
            Trouble::CallerDropped => first.take().unwrap().abort(),
            Trouble::BodyHangs if !has("load_timeout") => {
                // A paused clock does not count for the calls that wait. So one caller gives up,
                // which makes the load seem to hang, and a later one replaces it.
                first = None;
                let _impatient = timeout(STEP, call(KEY)).await;
                sleep(HUNG).await;
                others.push(tokio::spawn(call(KEY)));
            }
            Trouble::Invalidation => {
                origin.lock().unwrap().value = 2;
                cache.invalidate(&KEY).await.unwrap();
                let late = timeout_at(deadline, call(KEY)).await;
                ensure!(late == Ok(Ok(Some(2))), "a call after the invalidation got {late:?}");
            }
            _ => {}
        }
        for other in others {
            let answer = ended(other, deadline).await?;
            ensure!(self.may_answer(answer.as_ref(), false), "another call got {answer:?}");
        }
        if let Some(first) = first.or(parked.map(tokio::spawn)) {
            let answer = ended(first, deadline + secs(1)).await?;
            ensure!(self.may_answer(answer.as_ref(), true), "the first call got {answer:?}");
        }

        // Whatever still runs in the background counts too.
        sleep(secs(1)).await;
        let Origin { runs, most_at_once, most_of_key_at_once, .. } = *origin.lock().unwrap();
        let expected = self.runs_expected();
        ensure!(expected.contains(&runs), "{runs} bodies ran, and not {expected:?}");
        let is_taken_over = matches!(self.trouble, Trouble::CallerNotPolled | Trouble::BodyHangs);
        let most = if is_taken_over { 2 } else { 1 };
        ensure!(!has("max_loads") || most_at_once <= most, "{most_at_once} bodies ran at once");
        ensure!(
            has("single_flight") || most_of_key_at_once <= 4,
            "a key had over 4 bodies at once"
        );
        Ok(())
    }

    /// In this time every other call ends, even where the bodies run one after another.
    fn time_allowed(&self) -> Duration {
        let all_bodies = secs(1);
        match self.trouble {
            Trouble::BodyHangs if self.options.has("load_timeout") => LOAD_TIMEOUT + STEP,
            // The lease of a refresh is timed from when a caller first finds it.
            Trouble::BodyHangs if self.options.has("store") && self.age.is_some() => {
                2 * HUNG + all_bodies
            }
            Trouble::BodyHangs => HUNG + all_bodies,
            Trouble::CallerNotPolled => secs(1) + all_bodies,
            _ => all_bodies,
        }
    }

    /// `None` stands for a panic.
    fn may_answer(&self, answer: Option<&Row>, is_first: bool) -> bool {
        let has = |name| self.options.has(name);
        match (answer, self.trouble) {
            (Some(Ok(Some(0))), _) => self.age.is_some(),
            (Some(Err(Failure::Down(_))), Trouble::EveryBodyFails) => true,
            (_, Trouble::EveryBodyFails) => false,
            (Some(Ok(Some(_))), _) => true,
            (Some(Err(Failure::Down(_))), Trouble::FirstBodyFails) => {
                is_first || has("share_error")
            }
            (Some(Err(Failure::Timeout)), Trouble::BodyHangs) => has("load_timeout"),
            (Some(Err(Failure::Timeout)), Trouble::CallerNotPolled) => is_first,
            (None, Trouble::BodyPanics) => is_first,
            _ => false,
        }
    }

    fn runs_expected(&self) -> RangeInclusive<usize> {
        let has = |name| self.options.has(name);
        let is_detached = has("detach") && !(has("inline_refresh") && self.age.is_some());
        let late_callers = match self.trouble {
            Trouble::Invalidation => 1,
            Trouble::BodyHangs => 2,
            _ => 0,
        };
        let callers = 1 + self.waiters + late_callers;
        let (least, most) = match self.trouble {
            // The sample of that option turns it off.
            _ if has("single_flight") => (1, callers),
            Trouble::CallerDropped | Trouble::CallerNotPolled if is_detached => (1, 1),
            Trouble::FirstBodyFails | Trouble::EveryBodyFails if has("share_error") => (1, 1),
            Trouble::EveryBodyFails => (callers, callers),
            Trouble::BodyHangs if has("load_timeout") => (1, 2),
            _ => (2, 2),
        };
        // An old value may spare any load.
        if self.age.is_some() { 0..=most } else { least..=most }
    }
}

/// `None` if the call has panicked.
async fn ended(call: JoinHandle<Row>, deadline: Instant) -> Result<Option<Row>, String> {
    let ended = timeout_at(deadline, call).await;
    ended.map(Result::ok).map_err(|_| "a call has not ended in time".to_owned())
}

fn check(trouble: Trouble) {
    let (mut rng, mut failures) = (fastrand::Rng::with_seed(trouble as u64), Vec::new());
    for options in combinations(&mut rng) {
        // A value that is about to expire, or one that just has.
        let age = if rng.bool() { TTL - secs(2) } else { TTL + secs(1) };
        let expires = options.has("ttl") || options.has("ttl_from");
        let ages = [None].into_iter().chain(expires.then_some(Some(age)));
        for (age, is_batch) in ages.flat_map(|age| [(age, false), (age, true)]) {
            let case = Case {
                options: options.clone(),
                trouble,
                is_batch,
                waiters: rng.usize(1..=6),
                age,
            };
            let mut runtime = tokio::runtime::Builder::new_current_thread();
            if let Err(problem) =
                runtime.enable_time().start_paused(true).build().unwrap().block_on(case.run())
            {
                failures.push((case.options.0.len(), format!("{problem}: {case:?}")));
            }
        }
    }
    failures.sort();
    let simplest: Vec<_> = failures.iter().take(20).map(|(_, failure)| &**failure).collect();
    assert!(
        failures.is_empty(),
        "{} cases fail. The simplest:\n{}",
        failures.len(),
        simplest.join("\n")
    );
}

#[test]
fn the_rules_allow_every_sample_and_most_pairs() {
    let names = names();
    assert_eq!(names.iter().find(|name| Options::with(&[name]).is_none()), None);
    let (allowed, pairs) =
        (combinations(&mut fastrand::Rng::with_seed(0)).len(), names.len() * (names.len() - 1) / 2);
    assert!(allowed > pairs * 9 / 10 && allowed < pairs, "{allowed} of {pairs}");
}

#[test]
fn a_dropped_caller_strands_nobody() {
    check(Trouble::CallerDropped);
}

#[test]
fn a_caller_that_is_no_longer_polled_strands_nobody() {
    check(Trouble::CallerNotPolled);
}

#[test]
fn a_failure_is_shared_or_made_good_by_one_more_load() {
    check(Trouble::FirstBodyFails);
}

#[test]
fn an_origin_that_is_down_gets_few_loads_at_once() {
    check(Trouble::EveryBodyFails);
}

#[test]
fn a_panic_reaches_only_its_own_caller() {
    check(Trouble::BodyPanics);
}

#[test]
fn a_body_that_hangs_gives_way() {
    check(Trouble::BodyHangs);
}

#[test]
fn an_invalidation_in_mid_load_wins_for_one_more_load() {
    check(Trouble::Invalidation);
}
