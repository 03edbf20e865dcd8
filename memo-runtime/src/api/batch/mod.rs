//! The part of a call for many keys that knows their types.
//!
//! It is compiled for each function, so all that needs only the keys' type is in `keys`.

mod keys;
pub(crate) mod lookups;
mod split;

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::vec;

use crate::api::batch::keys::{Keys, add_elements};
use crate::api::batch::split::split;
use crate::api::call::{poll_into, task};
use crate::engine::load::task::Values;
use crate::engine::request::step::Next;
use crate::rt::executor::block_on;
use crate::types::batched::Batched;
use crate::types::erased::Erased;
use crate::types::error_rules::{ErrorRules, Failed};
use crate::types::outcome::Cacheable;

/// A call with a list of keys that did not all hit. `T` is an element of the list that the body
/// takes. `X` makes the rules for errors. Its parts are boxed, so that the call's future stays small.
pub struct Batch<'a, R: Batched, T, X> {
    keys: Box<Keys<'a, R::Key, T>>,
    hits: Option<Box<R::Map>>,
    errors: X,
}

impl<R, T, X> Batch<'_, R, T, X>
where
    R: Batched<Key: Cacheable, Value: Cacheable>,
    T: Clone,
    X: Fn() -> ErrorRules<R::Error>,
{
    /// Waits until there is something for the front to do. Before `run` or `spawn`, get the body's
    /// list from [`Batch::elements`].
    pub fn next(&mut self, owns_arguments: bool) -> impl Future<Output = Next> {
        self.keys.driver.next(owns_arguments)
    }

    /// [`Batch::next`] for a sync body.
    pub fn next_blocking(&mut self) -> Next {
        block_on(self.next(false))
    }

    /// The list to give the body, in the order of the caller's.
    pub fn elements(&self) -> vec::IntoIter<T> {
        self.keys.elements().into_iter()
    }

    /// Answers [`Next::Finish`].
    pub fn finish(&mut self) -> R {
        let mut map = self.hits.take().map(|hits| *hits);
        R::from_map(match self.keys.driver.finish() {
            Ok(found) => {
                let expected = found.len();
                for ((id, _), value) in self.keys.own.drain(..).zip(found) {
                    if let Some(value) = value {
                        R::insert(&mut map, id, value.downcast(), expected);
                    }
                }
                Ok(map)
            }
            Err(error) => (self.errors)().open(error).map(|_| unreachable!("it is an error")),
        })
    }

    /// Answers [`Next::Run`]. Returns what the call returns if that is an error.
    pub fn run<F: Future<Output = R>>(&mut self, body: F) -> impl Future<Output = Option<R>> {
        // Boxed, so that the many calls which hit or wait for another's run stay small.
        let mut body = Box::pin(Some(body));
        poll_fn(move |cx| {
            let (_running, mut outcome) = (self.keys.driver.enter(false), None);
            let mut poll = |cx: &mut Context<'_>| poll_into(&mut body.as_mut(), &mut outcome, cx);
            let interrupted = std::task::ready!(self.keys.driver.poll_body(cx, &mut poll));
            body.set(None);
            let values = match outcome {
                Some(outcome) => split(outcome, self.keys.ids()),
                None => Err((self.errors)().timed_out(self.keys.driver.interrupted(interrupted))),
            };
            Poll::Ready(self.commit(values))
        })
    }

    /// [`Batch::run`] with a body that the user's closure makes.
    pub(crate) fn run_with<F: Future<Output = R>>(
        &mut self,
        body: impl FnOnce() -> F,
    ) -> impl Future<Output = Option<R>> {
        let running = self.keys.driver.enter(false);
        let body = body();
        drop(running);
        self.run(body)
    }

    /// [`Batch::run`] for a sync body.
    pub fn run_blocking(&mut self, body: impl FnOnce() -> R) -> Option<R> {
        let _running = self.keys.driver.enter(true);
        let outcome = body();
        self.commit(split(outcome, self.keys.ids()))
    }

    fn commit(&mut self, values: Result<Values, R::Error>) -> Option<R> {
        match values.map_err(|error| Failed { error, rules: (self.errors)() }) {
            Ok(values) => {
                self.keys.driver.commit(Ok(values));
                None
            }
            Err(failed) => {
                (!self.keys.driver.commit(Err(&failed))).then(|| R::from_map(Err(failed.error)))
            }
        }
    }

    /// Answers [`Next::Spawn`].
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        R: 'static,
    {
        let ids: Vec<_> = self.keys.ids().cloned().collect();
        let split = move |outcome| split(outcome, ids.iter());
        self.keys.driver.spawn(task(body, (self.errors)(), split));
    }

    /// [`Batch::next`] for a front that answers [`Next::Spawn`] with [`Batch::spawn_unlisted`].
    pub fn next_listing_late(&mut self, owns_arguments: bool) -> impl Future<Output = Next> {
        self.keys.driver.lists_late = true;
        self.next(owns_arguments)
    }

    /// [`Batch::spawn`] with a body that is made once its list is complete. A refresh can then gather
    /// more keys while its caller goes on.
    pub fn spawn_unlisted<F>(&mut self, body: impl FnOnce(vec::IntoIter<T>) -> F + Send + 'static)
    where
        F: Future<Output = R> + Send + 'static,
        R: 'static,
        T: Send + 'static,
    {
        let mut ids: Vec<_> = self.keys.ids().cloned().collect();
        let (mut elements, element_of) = (self.keys.elements(), self.keys.element_of);
        let rules = (self.errors)();
        self.keys.driver.spawn_unlisted(Box::new(move |more| {
            let listed = ids.len();
            ids.extend(more.into_iter().map(Erased::downcast));
            add_elements(&mut elements, &mut ids.iter(), listed, element_of);
            task(body(elements.into_iter()), rules, move |outcome| split(outcome, ids.iter()))
        }));
    }

    /// [`Batch::spawn`] with a body that the user's closure makes.
    pub(crate) fn spawn_with<F>(&mut self, body: impl FnOnce() -> F)
    where
        F: Future<Output = R> + Send + 'static,
        R: 'static,
    {
        let running = self.keys.driver.enter_unspawned();
        let body = body();
        drop(running);
        self.spawn(body);
    }
}
