//! The part of a call for many keys that knows their types.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::api::call::{poll_into, read, task};
use crate::engine::batch::UntypedBatch;
use crate::engine::state::EngineRef;
use crate::engine::step::Next;
use crate::engine::task::Values;
use crate::rt::executor::block_on;
use crate::types::batched::{Batched, Pairs};
use crate::types::erased::Erased;

use crate::types::error_rules::{ErrorRules, Failed};
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Outcome};

/// A call with a list of keys. `T` is an element of the list that the body takes.
pub struct Batch<'a, R: Batched, T> {
    untyped: Box<UntypedBatch<'a>>,
    errors: ErrorRules<R::Error>,
    seen: foldhash::HashSet<R::Key>,
    hits: Pairs<R>,
    /// The keys that were no hit, by the numbers that the engine knows them by.
    others: Vec<(R::Key, T)>,
}

impl<'a, R: Batched<Key: Cacheable, Value: Cacheable>, T: Clone> Batch<'a, R, T> {
    pub(crate) fn new(engine: EngineRef<'a>, errors: ErrorRules<R::Error>) -> Self {
        let (untyped, seen) = (UntypedBatch::new(engine), foldhash::HashSet::default());
        Self { untyped, errors, seen, hits: Vec::new(), others: Vec::new() }
    }

    /// Adds an element of the list, with its key in the returned map and in the cache.
    pub fn want(
        &mut self,
        element: &T,
        id: &R::Key,
        key: &impl Lookup,
        forced: bool,
        tags: impl FnOnce() -> Option<Vec<String>>,
    ) {
        if !self.seen.insert(id.clone()) {
            return;
        }
        let (engine, errors) = (&*self.untyped.engine, || self.errors.clone());
        let read: Result<R::One, _> =
            if forced { Err(engine.force(key)) } else { read(engine, key, &errors) };
        match read.map(Outcome::into_loaded) {
            Ok(Ok(value)) => self.hits.extend(value.map(|value| (id.clone(), value))),
            // Only a loader of one key, on a cache that it shares with this one, caches errors.
            Ok(Err(error)) => {
                self.errors.share(&error).into_iter().for_each(|error| self.untyped.fail(error))
            }
            Err(miss) => {
                let key = engine.own(key);
                self.untyped.add(self.others.len(), miss, key, tags().unwrap_or_default());
                self.others.push((id.clone(), element.clone()));
            }
        }
    }

    /// Waits until there is something for the front to do. Before `run` or `spawn`, get the body's
    /// list from [`Batch::elements`].
    pub fn next(&mut self, owns_arguments: bool) -> BoxFuture<'_, Next> {
        self.untyped.next(owns_arguments)
    }

    /// [`Batch::next`] for a sync body.
    pub fn next_blocking(&mut self) -> Next {
        block_on(self.next(false))
    }

    /// The list to give the body, in the order of the caller's.
    pub fn elements(&self) -> impl Iterator<Item = T> {
        self.untyped.numbers().iter().map(|&number| self.others[number].1.clone())
    }

    /// The keys of [`Batch::elements`] in the returned map.
    fn ids(&self) -> impl Iterator<Item = &R::Key> {
        self.untyped.numbers().iter().map(|&number| &self.others[number].0)
    }

    /// Answers [`Next::Finish`].
    pub fn finish(&mut self) -> R {
        let pair =
            |(number, value): (usize, Erased)| (self.others[number].0.clone(), value.downcast());
        R::from_pairs(match self.untyped.finish() {
            Ok(found) => {
                self.hits.extend(found.into_iter().map(pair));
                Ok(std::mem::take(&mut self.hits))
            }
            Err(error) => self.errors.open(error).map(|_| unreachable!("it is an error")),
        })
    }

    /// Answers [`Next::Run`]. Returns what the call returns if that is an error.
    pub async fn run<F: Future<Output = R>>(&mut self, mut body: Pin<&mut Option<F>>) -> Option<R> {
        poll_fn(|cx| {
            let (_running, mut outcome) = (self.untyped.enter(false), None);
            let mut poll = |cx: &mut Context<'_>| poll_into(&mut body, &mut outcome, cx);
            let interrupted = std::task::ready!(self.untyped.poll_body(cx, &mut poll));
            body.set(None);
            let values = match outcome {
                Some(outcome) => split(outcome, self.ids()),
                None => Err(self.errors.timed_out(self.untyped.interrupted(interrupted))),
            };
            Poll::Ready(self.commit(values))
        })
        .await
    }

    /// [`Batch::run`] with a body that the user's closure makes.
    pub(crate) async fn run_with<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> Option<R> {
        let body = pin!({
            let _running = self.untyped.enter(false);
            Some(body())
        });
        self.run(body).await
    }

    /// [`Batch::run`] for a sync body.
    pub fn run_blocking(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let _running = self.untyped.enter(true);
        let outcome = body();
        self.commit(split(outcome, self.ids()))
    }

    fn commit(&mut self, values: Result<Values, R::Error>) -> Option<R> {
        match values.map_err(|error| Failed { error, rules: self.errors.clone() }) {
            Ok(values) => {
                self.untyped.commit(Ok(values));
                None
            }
            Err(failed) => {
                (!self.untyped.commit(Err(&failed))).then(|| R::from_pairs(Err(failed.error)))
            }
        }
    }

    /// Answers [`Next::Spawn`].
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        R: 'static,
    {
        let ids: Vec<_> = self.ids().cloned().collect();
        let split = move |outcome| split(outcome, ids.iter());
        self.untyped.spawn(task(body, self.errors.clone(), split));
    }

    /// [`Batch::spawn`] with a body that the user's closure makes.
    pub(crate) fn spawn_with<F>(&mut self, body: impl FnOnce() -> F)
    where
        F: Future<Output = R> + Send + 'static,
        R: 'static,
    {
        let running = self.untyped.enter_unspawned();
        let body = body();
        drop(running);
        self.spawn(body);
    }
}

/// Takes each key's value out of a returned map.
fn split<'k, R: Batched<Key: Cacheable, Value: Cacheable>>(
    outcome: R,
    ids: impl Iterator<Item = &'k R::Key>,
) -> Result<Values, R::Error> {
    let mut values: foldhash::HashMap<_, _> = outcome.into_pairs()?.collect();
    Ok(ids.map(|id| values.remove(id).map(Erased::new)).collect())
}
