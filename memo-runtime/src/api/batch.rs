//! The part of a call for many keys that knows their types.

use std::any::TypeId;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::api::call::{poll_into, read, read_in_full, task};
use crate::engine::batch::UntypedBatch;
use crate::engine::state::EngineRef;
use crate::engine::step::Next;
use crate::engine::task::Values;
use crate::engine::witness::Listeners;
use crate::flight::gathering::Group;
use crate::rt::executor::block_on;
use crate::types::batched::{Batched, Pairs};
use crate::types::erased::Erased;
use crate::types::erased_key::Key;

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
    listeners: Listeners,
    /// With `gather`: makes an element of another caller's key.
    element_of: Option<fn(&R::Key) -> T>,
}

impl<'a, R: Batched<Key: Cacheable, Value: Cacheable>, T: Clone> Batch<'a, R, T> {
    pub(crate) fn new(engine: EngineRef<'a>, errors: ErrorRules<R::Error>) -> Self {
        let (untyped, seen) = (UntypedBatch::new(engine), foldhash::HashSet::default());
        Self {
            untyped,
            errors,
            seen,
            hits: Vec::new(),
            others: Vec::new(),
            listeners: Listeners::take(),
            element_of: None,
        }
    }

    /// Lets it share runs, if the cache has `gather`, with calls from the same `site` whose other
    /// key arguments are equal. Call it before [`Batch::want`].
    pub(crate) fn gather(
        &mut self,
        site: TypeId,
        others: &impl Lookup,
        element_of: fn(&R::Key) -> T,
    ) {
        let engine = &*self.untyped.engine;
        if engine.gathers() {
            self.untyped.group =
                Some(Group { site, hash: engine.hash(others), key: Key::of(others) });
            self.element_of = Some(element_of);
        }
    }

    /// [`Batch::want`] for a call whose `when` is false.
    pub fn bypass(&mut self, element: &T, id: &R::Key) {
        if self.seen.insert(id.clone()) {
            let miss = self.untyped.engine.bypass(self.listeners.clone());
            self.untyped.add(self.others.len(), miss, None, Vec::new(), None);
            self.others.push((id.clone(), element.clone()));
        }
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
        let read: Result<R::One, _> = match (forced, self.listeners.is_empty()) {
            (true, _) => Err(engine.force_for(engine.hash(key), key, self.listeners.clone())),
            (false, true) => read(engine, key, &errors),
            (false, false) => {
                read_in_full(engine, engine.hash(key), key, Some(&self.listeners), &errors)
            }
        };
        match read.map(Outcome::into_loaded) {
            Ok(Ok(value)) => self.hits.extend(value.map(|value| (id.clone(), value))),
            // Only a loader of one key, on a cache that it shares with this one, caches errors.
            Ok(Err(error)) => {
                self.errors.share(&error).into_iter().for_each(|error| self.untyped.fail(error))
            }
            Err(miss) => {
                let key = engine.own(key);
                let shared = self.element_of.map(|_| Erased::new(id.clone()));
                self.untyped.add(
                    self.others.len(),
                    miss,
                    Some(key),
                    tags().unwrap_or_default(),
                    shared,
                );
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
        let (numbers, guests) = self.untyped.keys();
        // A key that was invalidated meanwhile may have been claimed by two callers.
        let own =
            numbers.iter().filter(|_| !guests.is_empty()).map(|&number| &self.others[number].0);
        let mut seen: foldhash::HashSet<_> = own.collect();
        let guests =
            guests.iter().map(|id| id.as_ref().downcast()).filter(move |&id| seen.insert(id));
        let guests = guests.filter_map(|id| Some(self.element_of?(id)));
        numbers.iter().map(|&number| self.others[number].1.clone()).chain(guests)
    }

    /// The key in the returned map of each claim of the run.
    fn ids(&self) -> impl Iterator<Item = &R::Key> {
        let (numbers, guests) = self.untyped.keys();
        numbers
            .iter()
            .map(|&number| &self.others[number].0)
            .chain(guests.iter().map(|id| id.as_ref().downcast()))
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
                Some(outcome) => split(outcome, self.ids(), self.element_of.is_some()),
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
        self.commit(split(outcome, self.ids(), self.element_of.is_some()))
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
        let may_repeat = self.element_of.is_some();
        let split = move |outcome| split(outcome, ids.iter(), may_repeat);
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
    may_repeat: bool,
) -> Result<Values, R::Error> {
    let mut values: foldhash::HashMap<_, _> = outcome.into_pairs()?.collect();
    let (mut taken, mut split): (foldhash::HashMap<_, _>, Values) = Default::default();
    for id in ids {
        let value = match values.remove(id) {
            Some(value) => {
                taken.extend(may_repeat.then_some((id, split.len())));
                Some(Erased::new(value))
            }
            None => taken.get(id).and_then(|&at| split[at].clone()),
        };
        split.push(value);
    }
    Ok(split)
}
