//! Drives a call for many keys, each cached and claimed by itself.
//!
//! A batch goes in rounds. It claims every key that nobody has or is loading, runs the body
//! once for those, settles them, and only then waits for the rest. It holds no claim while
//! it waits, so overlapping batches cannot deadlock.

use std::future::ready;
use std::marker::PhantomData;
use std::panic::resume_unwind;

use futures_util::FutureExt;

use crate::engine::EngineRef;
use crate::engine::call::{Next, wait};
use crate::engine::claim::{Claim, GAVE_ERROR, PANICKED};
use crate::engine::remote::{consult, publish};
use crate::engine::seeker::{Means, Seeker, Step, Then};
use crate::engine::supervise::{self, Detached, Interrupted, Panic, Supervisor};
use crate::flight::signal::Waiter;
use crate::rt::executor::{self, BoxFuture};
use crate::types::batched::{Batched, Pairs};
use crate::types::error_rules::{CarriedError, ErrorRules};
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Cached, Outcome, SharedError};

/// A key that has no answer yet. `T` is an element of the list that the body takes.
struct Wanted<'a, K, V, Id, T> {
    id: Id,
    element: T,
    seeker: Seeker<'a, K, V>,
}

/// The keys of one run of the body.
struct Load<'a, K: Cacheable, V: Cacheable, Id, T> {
    elements: Vec<T>,
    claims: Claims<'a, K, V, Id>,
}

enum Failure {
    Shared(SharedError),
    Carried(CarriedError),
}

type Want<'a, K, R, T> = Wanted<'a, K, <R as Batched>::Value, <R as Batched>::Key, T>;

/// With whether the wait is limited by `wait_for_refresh`.
type Waiting<'a, K, R, T> = (Want<'a, K, R, T>, Waiter<<R as Batched>::Value>, bool);

type Consulting<'a, K, R, T> = (Want<'a, K, R, T>, Claim<'a, K, <R as Batched>::Value>);

/// Outcomes on their way to the store.
type Publishing<'a, R> = futures_util::future::BoxFuture<'a, Pairs<R>>;

type Claims<'a, K, V, Id> = Vec<(Id, Claim<'a, K, V>)>;

/// A call with a list of keys.
pub struct Batch<'a, K: Cacheable, R: Batched<Value: Cacheable>, T> {
    engine: EngineRef<'a, K, R::Value>,
    errors: ErrorRules<R::Error>,
    seen: foldhash::HashSet<R::Key>,
    found: Pairs<R>,
    failure: Option<Failure>,
    seeking: Vec<Want<'a, K, R, T>>,
    waiting: Vec<Waiting<'a, K, R, T>>,
    /// Claims that the store is still to answer. They are all of one round.
    consulting: Vec<Consulting<'a, K, R, T>>,
    means: Option<Means>,
    refresh: Load<'a, K, R::Value, R::Key, T>,
    load: Load<'a, K, R::Value, R::Key, T>,
    /// The keys of `load`, kept while it may be detached, in case its runtime drops it.
    loading: Vec<Want<'a, K, R, T>>,
    task: Option<Detached<Result<Pairs<R>, CarriedError>>>,
    detaches: bool,
    abandoned: bool,
    returns: PhantomData<fn() -> R>,
}

impl<'a, K, R, T> Batch<'a, K, R, T>
where
    K: Cacheable,
    R: Batched<Key: Cacheable, Value: Cacheable>,
    T: Clone,
{
    /// An empty batch.
    pub fn new(engine: EngineRef<'a, K, R::Value>, errors: ErrorRules<R::Error>) -> Self {
        Self {
            engine,
            errors,
            seen: foldhash::HashSet::default(),
            found: Vec::new(),
            failure: None,
            seeking: Vec::new(),
            waiting: Vec::new(),
            consulting: Vec::new(),
            means: None,
            refresh: Load::default(),
            load: Load::default(),
            loading: Vec::new(),
            task: None,
            detaches: false,
            abandoned: false,
            returns: PhantomData,
        }
    }

    /// Adds an element of the list, with its key in the returned map and in the cache.
    pub fn want(
        &mut self,
        element: &T,
        id: &R::Key,
        key: &impl Lookup<Key = K>,
        forced: bool,
        tags: impl FnOnce() -> Vec<String>,
    ) {
        if !self.seen.insert(id.clone()) {
            return;
        }
        let read = if forced {
            Err(self.engine.force(key))
        } else {
            self.engine.read::<R::One, _, _>(key, &|| self.errors.clone())
        };
        match read.map(Outcome::into_loaded) {
            Ok(Ok(value)) => self.found.extend(value.map(|value| (id.clone(), value))),
            // Only a loader of one key, on a cache that it shares with this one, caches errors.
            Ok(Err(error)) => self.failure = self.errors.share(&error).map(Failure::Shared),
            Err(miss) => {
                let seeker = Seeker::new(self.engine.clone(), miss, tags(), true);
                self.seeking.push(Wanted { id: id.clone(), element: element.clone(), seeker });
            }
        }
    }

    /// As [`Call::next`](super::Call::next). Before `run` or `spawn`, get the body's list
    /// from [`Batch::elements`].
    pub async fn next(&mut self, owns_arguments: bool) -> Next {
        loop {
            if !self.refresh.claims.is_empty() {
                return Next::Spawn;
            } else if !self.load.claims.is_empty() {
                // Callers of those keys would wait for this load too.
                self.consulting.iter_mut().for_each(|(_, claim)| claim.leave_flight());
                return if self.detaches { Next::Spawn } else { Next::Run };
            } else if self.failure.is_some() {
                return Next::Finish;
            } else if let Some(task) = self.task.take() {
                match task.join().await {
                    Some(Ok(pairs)) => self.found.extend(pairs),
                    Some(Err(error)) => self.failure = Some(Failure::Carried(error)),
                    None => {
                        self.abandoned = true;
                        self.seeking.append(&mut self.loading);
                    }
                }
            } else if let Some(means) = self.means.filter(|_| !self.consulting.is_empty()) {
                let (wanted, claims): (Vec<_>, Vec<_>) =
                    std::mem::take(&mut self.consulting).into_iter().unzip();
                let steps = consult(claims, means).await;
                self.take_steps(wanted.into_iter().zip(steps), means);
            } else if !self.seeking.is_empty() {
                self.seek(owns_arguments && !self.abandoned);
            } else if !self.waiting.is_empty() {
                self.wait().await;
            } else {
                return Next::Finish;
            }
        }
    }

    /// [`Batch::next`] for a sync body.
    pub fn next_blocking(&mut self) -> Next {
        executor::block_on(self.next(false))
    }

    fn seek(&mut self, owns_arguments: bool) {
        let means = Means::new(&self.engine, owns_arguments);
        self.means = Some(means);
        let step = |mut wanted: Want<'a, K, R, T>| {
            let step = wanted.seeker.step(means);
            (wanted, step)
        };
        let seeking = std::mem::take(&mut self.seeking);
        self.take_steps(seeking.into_iter().map(step), means);
    }

    fn take_steps(
        &mut self,
        steps: impl Iterator<Item = (Want<'a, K, R, T>, Step<'a, K, R::Value>)>,
        means: Means,
    ) {
        self.detaches = false;
        self.loading.clear();
        for (wanted, step) in steps {
            match step {
                Step::Consult(claim) => self.consulting.push((wanted, claim)),
                Step::Done(cached) => self.answer(wanted.id, cached),
                Step::Wait(waiter, patience) => {
                    self.waiting.push((wanted, waiter, patience.is_some()))
                }
                Step::Load(claim) => {
                    self.detaches |= means.detaches && claim.is_worth_detaching();
                    self.load.add(&wanted, claim);
                    self.loading.push(wanted);
                }
                Step::Background(claim, then) => {
                    self.refresh.add(&wanted, claim);
                    match then {
                        Then::Serve(old) => self.found.push((wanted.id, old)),
                        Then::Consult(claim) => self.consulting.push((wanted, claim)),
                        Then::Wait(waiter, _) => self.waiting.push((wanted, waiter, true)),
                    }
                }
            }
        }
    }

    async fn wait(&mut self) {
        // One limit for all the keys, so that the waits do not add up.
        let timer =
            self.engine.config.wait_for_refresh.map(|patience| executor::sleep(patience).shared());
        for (mut wanted, waiter, limited) in std::mem::take(&mut self.waiting) {
            match wait(&mut wanted.seeker, waiter, timer.clone().filter(|_| limited)).await {
                Some(cached) => self.answer(wanted.id, cached),
                None => self.seeking.push(wanted),
            }
            if self.failure.is_some() {
                return;
            }
        }
    }

    fn answer(&mut self, id: R::Key, cached: Cached<R::Value>) {
        match cached {
            Cached::Value(value) => self.found.push((id, value)),
            Cached::Absent => {}
            Cached::Error(error) => self.failure = Some(Failure::Shared(error)),
        }
    }

    /// The list to give the body, in the order of the caller's.
    pub fn elements(&mut self) -> std::vec::IntoIter<T> {
        let load = if self.refresh.claims.is_empty() { &mut self.load } else { &mut self.refresh };
        std::mem::take(&mut load.elements).into_iter()
    }

    /// Answers [`Next::Finish`].
    pub fn finish(&mut self) -> R {
        R::from_pairs(match self.failure.take() {
            None => Ok(std::mem::take(&mut self.found)),
            Some(Failure::Carried(error)) => Err(self.errors.unpack(error)),
            Some(Failure::Shared(error)) => Err(self.errors.restore_error(&error)),
        })
    }

    /// Answers [`Next::Run`]. Returns what the call returns if that is an error.
    pub async fn run<F: Future<Output = R>>(&mut self, body: impl FnOnce() -> F) -> Option<R> {
        let publishing = {
            let ended = self.begin().run(body).await;
            match self.ran(ended) {
                Ok(publishing) => publishing,
                Err(error) => return Some(error),
            }
        };
        let pairs = publishing.await;
        self.found.extend(pairs);
        None
    }

    /// [`Batch::run`] for a sync body.
    pub fn run_blocking(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let ended = self.begin().run_blocking(body);
        self.ran(ended).map(|publishing| self.found.extend(executor::block_on(publishing))).err()
    }

    fn begin(&mut self) -> Supervisor {
        self.load.claims[0].1.open_span(false);
        begin(&mut self.load.claims)
    }

    fn ran(&mut self, ended: Result<R, Interrupted>) -> Result<Publishing<'a, R>, R> {
        let concluded = conclude(std::mem::take(&mut self.load.claims), ended, &self.errors);
        concluded
            .unwrap_or_else(|panic| resume_unwind(panic))
            .map_err(|error| R::from_pairs(Err(error)))
    }

    /// Answers [`Next::Spawn`].
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        R: 'static,
    {
        let body: BoxFuture<R> = Box::pin(body);
        let is_refresh = !self.refresh.claims.is_empty();
        let claims = if is_refresh { &mut self.refresh.claims } else { &mut self.load.claims };
        claims[0].1.open_span(true);
        let claims: Vec<_> =
            claims.drain(..).map(|(id, claim)| (id, claim.into_static())).collect();
        let (load, errors) = (claims[0].1.load, self.errors.clone());
        if is_refresh {
            supervise::spawn(
                &self.engine.realm,
                Box::pin(async move {
                    // The list is fixed, so if one key was taken over, later hits refresh the rest.
                    if claims.iter().all(|(_, claim)| claim.start()) {
                        let _ = task(claims, body, errors).await;
                    }
                }),
            );
        } else {
            self.task = Some(Detached::spawn(
                &self.engine.realm,
                load,
                Box::pin(async move {
                    Ok(task(claims, body, errors.clone())
                        .await?
                        .map_err(|error| errors.pack(error)))
                }),
            ));
        }
    }
}

impl<K: Cacheable, V: Cacheable, Id, T> Default for Load<'_, K, V, Id, T> {
    fn default() -> Self {
        Self { elements: Vec::new(), claims: Vec::new() }
    }
}

impl<'a, K: Cacheable, V: Cacheable, Id: Clone, T: Clone> Load<'a, K, V, Id, T> {
    fn add(&mut self, wanted: &Wanted<'a, K, V, Id, T>, claim: Claim<'a, K, V>) {
        self.elements.push(wanted.element.clone());
        self.claims.push((wanted.id.clone(), claim));
    }
}

fn begin<K: Cacheable, V: Cacheable, Id>(claims: &mut Claims<'_, K, V, Id>) -> Supervisor {
    let ((_, first), others) = claims.split_first_mut().expect("a run has a key");
    first.begin(others.iter_mut().map(|(_, claim)| claim))
}

/// A run from its body to its end.
async fn task<K: Cacheable, R: Batched<Key: Cacheable, Value: Cacheable>>(
    mut claims: Claims<'static, K, R::Value, R::Key>,
    body: BoxFuture<R>,
    errors: ErrorRules<R::Error>,
) -> Result<Result<Pairs<R>, R::Error>, Panic> {
    let publishing = {
        let ended = begin(&mut claims).run(|| body).await;
        match conclude(claims, ended, &errors)? {
            Ok(publishing) => publishing,
            Err(error) => return Ok(Err(error)),
        }
    };
    Ok(Ok(publishing.await))
}

/// Settles the claims of one run, or has them settled once the store has been told. A failed
/// run is an error unless every key has an old value to fall back on.
fn conclude<'a, K: Cacheable, R: Batched<Key: Cacheable, Value: Cacheable>>(
    claims: Claims<'a, K, R::Value, R::Key>,
    ended: Result<R, Interrupted>,
    errors: &ErrorRules<R::Error>,
) -> Result<Result<Publishing<'a, R>, R::Error>, Panic> {
    // Still inside the load: `on_remove` for one key may ask for the next, not yet settled.
    let _inside = claims[0].1.load.enter();
    let error = match ended.map(R::into_pairs) {
        Ok(Ok(pairs)) => {
            let mut values: foldhash::HashMap<_, _> = pairs.collect();
            if claims.iter().any(|(_, claim)| claim.has_lease()) {
                let load = claims[0].1.load;
                let (ids, loads): (Vec<_>, Vec<_>) = claims
                    .into_iter()
                    .map(|(id, claim)| (id.clone(), (claim, values.remove(&id))))
                    .unzip();
                let mut publishing = publish(loads);
                let publishing =
                    std::future::poll_fn(move |cx| (load.enter(), publishing.as_mut().poll(cx)).1);
                let pair = |(id, value): (R::Key, Option<R::Value>)| Some((id, value?));
                return Ok(Ok(publishing
                    .map(move |values| ids.into_iter().zip(values).filter_map(pair).collect())
                    .boxed()));
            }
            let settle = |(id, claim): (R::Key, Claim<'_, K, R::Value>)| {
                let loaded = Ok(values.remove(&id));
                claim.settle(&loaded, errors);
                Some((id, loaded.ok()??))
            };
            return Ok(Ok(ready(claims.into_iter().filter_map(settle).collect()).boxed()));
        }
        Ok(Err(error)) => error,
        Err(interrupted) => match interrupted.into_error(errors) {
            Ok(error) => error,
            Err(panic) => {
                for (_, claim) in claims {
                    claim.fail(PANICKED, &|| None);
                }
                return Err(panic);
            }
        },
    };
    let count = claims.len();
    let fall_back = |(id, claim): (R::Key, Claim<'_, K, R::Value>)| {
        Some((id, claim.fail(GAVE_ERROR, &|| errors.share(&error))?))
    };
    let old: Vec<_> = claims.into_iter().filter_map(fall_back).collect();
    Ok(if old.len() == count { Ok(ready(old).boxed()) } else { Err(error) })
}
