//! The part of a call for many keys that knows their types.

pub(crate) mod lookups;

use std::future::poll_fn;
use std::task::{Context, Poll};

use foldhash::{HashMap, HashMapExt, HashSet};
use smallvec::SmallVec;

use crate::api::call::{poll_into, task};
use crate::engine::batch::UntypedBatch;
use crate::engine::step::Next;
use crate::engine::task::Values;
use crate::rt::executor::block_on;
use crate::types::batched::Batched;
use crate::types::erased::Erased;
use crate::types::error_rules::{ErrorRules, Failed};
use crate::types::outcome::Cacheable;

/// A call with a list of keys that did not all hit. `T` is an element of the list that the body
/// takes. `X` makes the rules for errors.
pub struct Batch<'a, R: Batched, T, X> {
    /// Boxed, so that the call's future stays small.
    keys: Box<Keys<'a, R, T>>,
    errors: X,
}

/// The keys of a call, and the values that it has for them so far.
struct Keys<'a, R: Batched, T> {
    untyped: UntypedBatch<'a>,
    hits: Vec<(R::Key, R::Value)>,
    /// The keys that were no hit, by the numbers that the engine knows them by.
    others: SmallVec<[(R::Key, T); 1]>,
    /// With `gather`: makes an element of another caller's key.
    element_of: Option<fn(&R::Key) -> T>,
}

impl<R, T, X> Batch<'_, R, T, X>
where
    R: Batched<Key: Cacheable, Value: Cacheable>,
    T: Clone,
    X: Fn() -> ErrorRules<R::Error>,
{
    /// Waits until there is something for the front to do. Before `run` or `spawn`, get the body's
    /// list from [`Batch::elements`].
    pub async fn next(&mut self, owns_arguments: bool) -> Next {
        match poll_fn(|cx| self.poll_answered(cx)).await {
            true => Next::Finish,
            false => self.keys.untyped.rounds().next(owns_arguments).await,
        }
    }

    fn poll_answered(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        self.keys.untyped.poll_answered(cx, &ids_of(&self.keys.others))
    }

    /// [`Batch::next`] for a sync body.
    pub fn next_blocking(&mut self) -> Next {
        block_on(self.next(false))
    }

    /// The list to give the body, in the order of the caller's.
    pub fn elements(&self) -> impl Iterator<Item = T> {
        let (numbers, guests) = self.keys.untyped.keys();
        // A key that was invalidated meanwhile may have been claimed by two callers.
        let own = numbers
            .iter()
            .filter(|_| !guests.is_empty())
            .map(|&number| &self.keys.others[number].0);
        let mut seen: HashSet<_> = own.collect();
        seen.reserve(guests.len());
        let guests =
            guests.iter().map(|id| id.as_ref().downcast()).filter(move |&id| seen.insert(id));
        let guests = guests.filter_map(|id| Some(self.keys.element_of?(id)));
        let mut elements = Vec::with_capacity(numbers.len() + guests.size_hint().1.unwrap_or(0));
        elements
            .extend(numbers.iter().map(|&number| self.keys.others[number].1.clone()).chain(guests));
        elements.into_iter()
    }

    /// The key in the returned map of each claim of the run.
    fn ids(&self) -> impl Iterator<Item = &R::Key> {
        let (numbers, guests) = self.keys.untyped.keys();
        numbers
            .iter()
            .map(|&number| &self.keys.others[number].0)
            .chain(guests.iter().map(|id| id.as_ref().downcast()))
    }

    /// Answers [`Next::Finish`].
    pub fn finish(&mut self) -> R {
        let Keys { untyped, hits, others, .. } = &mut *self.keys;
        let pair = |(number, value): (usize, Erased)| (others[number].0.clone(), value.downcast());
        R::from_pairs(match untyped.finish() {
            Ok(found) => Ok(hits.drain(..).chain(found.map(pair))),
            Err(error) => (self.errors)().open(error).map(|_| unreachable!("it is an error")),
        })
    }

    /// Answers [`Next::Run`]. Returns what the call returns if that is an error.
    pub fn run<F: Future<Output = R>>(&mut self, body: F) -> impl Future<Output = Option<R>> {
        // Boxed, so that the many calls which hit or wait for another's run stay small.
        let mut body = Box::pin(Some(body));
        poll_fn(move |cx| {
            let (_running, mut outcome) = (self.keys.untyped.rounds().enter(false), None);
            let mut poll = |cx: &mut Context<'_>| poll_into(&mut body.as_mut(), &mut outcome, cx);
            let interrupted =
                std::task::ready!(self.keys.untyped.rounds().poll_body(cx, &mut poll));
            body.set(None);
            let values =
                match outcome {
                    Some(outcome) => split(outcome, self.ids()),
                    None => Err((self.errors)()
                        .timed_out(self.keys.untyped.rounds().interrupted(interrupted))),
                };
            Poll::Ready(self.commit(values))
        })
    }

    /// [`Batch::run`] with a body that the user's closure makes.
    pub(crate) fn run_with<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> impl Future<Output = Option<R>> {
        let running = self.keys.untyped.rounds().enter(false);
        let body = body();
        drop(running);
        self.run(body)
    }

    /// [`Batch::run`] for a sync body.
    pub fn run_blocking(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let _running = self.keys.untyped.rounds().enter(true);
        let outcome = body();
        self.commit(split(outcome, self.ids()))
    }

    fn commit(&mut self, values: Result<Values, R::Error>) -> Option<R> {
        match values.map_err(|error| Failed { error, rules: (self.errors)() }) {
            Ok(values) => {
                self.keys.untyped.rounds().commit(Ok(values));
                None
            }
            Err(failed) => (!self.keys.untyped.rounds().commit(Err(&failed)))
                .then(|| R::from_pairs(Err::<[_; 0], _>(failed.error))),
        }
    }

    /// Answers [`Next::Spawn`].
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        R: 'static,
    {
        let ids: Vec<_> = self.ids().cloned().collect();
        let split = move |outcome| split(outcome, ids.iter());
        self.keys.untyped.rounds().spawn(task(body, (self.errors)(), split));
    }

    /// [`Batch::spawn`] with a body that the user's closure makes.
    pub(crate) fn spawn_with<F>(&mut self, body: impl FnOnce() -> F)
    where
        F: Future<Output = R> + Send + 'static,
        R: 'static,
    {
        let running = self.keys.untyped.rounds().enter_unspawned();
        let body = body();
        drop(running);
        self.spawn(body);
    }
}

/// Gives the key in the returned map for the number of one of a batch's `others`.
fn ids_of<K: Cacheable, T>(others: &[(K, T)]) -> impl Fn(usize) -> Erased {
    |number| Erased::new(others[number].0.clone())
}

/// Takes each key's value out of a returned map. With `gather`, a key may come more than once.
fn split<'k, R: Batched<Key: Cacheable, Value: Cacheable>>(
    outcome: R,
    ids: impl Iterator<Item = &'k R::Key>,
) -> Result<Values, R::Error> {
    let pairs = outcome.into_pairs()?;
    let (mut places, mut repeats) = (HashMap::with_capacity(ids.size_hint().0), Vec::new());
    for (place, id) in ids.enumerate() {
        let first = *places.entry(id).or_insert(place);
        if first != place {
            repeats.push((place, first));
        }
    }
    let mut values = vec![None; places.len() + repeats.len()];
    for (id, value) in pairs {
        if let Some(&place) = places.get(&id) {
            values[place] = Some(Erased::new(value));
        }
    }
    for (place, first) in repeats {
        values[place] = values[first].clone();
    }
    Ok(values)
}
