//! Drives a call for many keys, each cached and claimed by itself.
//!
//! The front numbers the keys that it adds, and is told of them by those numbers. A call whose keys
//! all hit does not get here. One that misses a single key may be answered by another call's run,
//! in `single`. Any other goes in `rounds`.

mod gather;
mod rounds;
mod single;

use std::mem;
use std::task::{Context, Poll, ready};

use crate::engine::batch::gather::Wanted;
use crate::engine::batch::rounds::Rounds;
use crate::engine::batch::single::{Ordered, Single, Waited};
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::state::EngineRef;
use crate::flight::group::GroupRef;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error_rules::Answer;
use crate::types::outcome::ErrorCopy;

pub(crate) struct UntypedBatch<'a> {
    pub(crate) engine: EngineRef<'a>,
    state: State<'a>,
}

enum State<'a> {
    /// No key has been added yet, or one state is being made into the next.
    Empty,
    /// One key has missed.
    Single(Single),
    /// That key has been ordered from a host.
    Ordered(Ordered<'a>),
    /// That key's outcome, from another call's run.
    Answered(Cached),
    Rounds(Box<Rounds<'a>>),
}

impl<'a> UntypedBatch<'a> {
    #[inline]
    pub(crate) fn new(engine: EngineRef<'a>) -> Self {
        Self { engine, state: State::Empty }
    }

    /// Adds a key that was no hit. Numbers count from 0. Only a bypass has no `key`.
    pub(crate) fn add(&mut self, number: usize, miss: Miss, key: Option<Key>, tags: Vec<String>) {
        let is_plain = self.engine.loads_plainly && miss.rare.is_none() && tags.is_empty();
        match key {
            Some(key)
                if matches!(self.state, State::Empty) && is_plain && self.engine.gathers() =>
            {
                self.state = State::Single(Single { hash: miss.hash, key });
            }
            key => {
                let request = Box::new(Request::new(self.engine.clone(), miss, key, tags, true));
                self.rounds().add(Wanted { number, request, id: None });
            }
        }
    }

    /// Has the call return this error.
    pub(crate) fn fail(&mut self, error: ErrorCopy) {
        self.rounds().fail(error);
    }

    /// Lets it share runs with the other calls of the group. Call it once all keys are added. `id`
    /// gives a number's key in the map that the body returns.
    pub(crate) fn gather(&mut self, group: &GroupRef<'_>, id: &dyn Fn(usize) -> Erased) {
        if let State::Rounds(rounds) = &mut self.state {
            rounds.join(group.to_shared(), id);
        } else if let State::Single(single) = mem::replace(&mut self.state, State::Empty) {
            let ordered = single.order(&self.engine, group, id);
            self.state = ordered.map_or_else(State::Rounds, State::Ordered);
        }
    }

    /// Waits for the reply to the call's order, if it has left one. Tells whether the call has its
    /// answer. If not, it goes on in [`UntypedBatch::rounds`]. `id` is as for [`UntypedBatch::gather`].
    pub(crate) fn poll_answered(
        &mut self,
        cx: &mut Context<'_>,
        id: &dyn Fn(usize) -> Erased,
    ) -> Poll<bool> {
        let State::Ordered(ordered) = &mut self.state else { return Poll::Ready(false) };
        match ready!(ordered.poll(&self.engine, cx)) {
            Waited::Answered(cached) => self.state = State::Answered(cached),
            Waited::Unanswered(timeout) => {
                if let State::Ordered(ordered) = mem::replace(&mut self.state, State::Empty) {
                    self.state = State::Rounds(ordered.into_rounds(&self.engine, id(0), timeout));
                }
            }
        }
        Poll::Ready(matches!(self.state, State::Answered(_)))
    }

    /// The rounds of the call, which begin now if they have not yet. It must not have ordered its key.
    pub(crate) fn rounds(&mut self) -> &mut Rounds<'a> {
        if !matches!(self.state, State::Rounds(_)) {
            let mut rounds = Rounds::new(self.engine.clone());
            match mem::replace(&mut self.state, State::Empty) {
                State::Empty => {}
                State::Single(single) => {
                    let request = single.into_request(&self.engine);
                    rounds.add(Wanted { number: 0, request, id: None });
                }
                _ => unreachable!("only a reply ends the wait for an order"),
            }
            self.state = State::Rounds(rounds);
        }
        let State::Rounds(rounds) = &mut self.state else { unreachable!("they have begun") };
        rounds
    }

    /// See [`Rounds::keys`].
    pub(crate) fn keys(&self) -> (&[usize], &[Erased]) {
        if let State::Rounds(rounds) = &self.state { rounds.keys() } else { (&[], &[]) }
    }

    /// The value of each key that has one, by its number, or else the error that the call returns.
    pub(crate) fn finish(
        &mut self,
    ) -> Result<impl Iterator<Item = (usize, Erased)> + use<>, Answer> {
        let (single, others) = match &mut self.state {
            State::Answered(cached) => match mem::replace(cached, Cached::Absent) {
                error @ Cached::Error(_) => return Err(Answer::Cached(error)),
                cached => (cached.into_value().map(|value| (0, value)), Vec::new()),
            },
            _ => (None, self.rounds().finish()?),
        };
        Ok(single.into_iter().chain(others))
    }
}

impl Drop for UntypedBatch<'_> {
    #[inline]
    fn drop(&mut self) {
        if let State::Ordered(ordered) = &self.state {
            ordered.stop_waiting(&self.engine, true);
        }
    }
}
