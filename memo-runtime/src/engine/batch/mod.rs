//! Drives a call for many keys, each cached and claimed by itself.
//!
//! The front numbers the keys that it adds, and is told of them by those numbers. A call whose keys
//! all hit allocates nothing here. One that misses a single key may be answered by another
//! call's run, in `single`. Any other goes in `rounds`.

mod gather;
mod rounds;
mod single;

use std::future::poll_fn;
use std::mem;
use std::task::{Context, Poll, ready};

use crate::engine::batch::gather::Wanted;
use crate::engine::batch::rounds::Rounds;
use crate::engine::batch::single::{Progress, Single};
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::state::EngineRef;
use crate::engine::step::Next;
use crate::flight::gathering::Group;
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
    /// Every key has hit.
    Empty,
    /// One key has missed.
    Single(Box<Single<'a>>),
    Rounds(Box<Rounds<'a>>),
}

impl<'a> UntypedBatch<'a> {
    #[inline]
    pub(crate) fn new(engine: EngineRef<'a>) -> Self {
        Self { engine, state: State::Empty }
    }

    /// Adds a key that was no hit. Only a bypass has no `key`.
    pub(crate) fn add(&mut self, number: usize, miss: Miss, key: Option<Key>, tags: Vec<String>) {
        let is_plain = self.engine.loads_plainly && miss.rare.is_none() && tags.is_empty();
        match (&self.state, key) {
            (State::Empty, Some(key)) if is_plain && self.engine.gathers() => {
                self.state = State::Single(Single::new(number, miss.hash, key));
            }
            (_, key) => {
                let request = Request::new(self.engine.clone(), miss, key, tags, true);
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
    pub(crate) fn gather(&mut self, group: Group, id: &dyn Fn(usize) -> Erased) {
        match &mut self.state {
            State::Empty => {}
            State::Single(single) => single.join(&self.engine, group, id(single.number)),
            State::Rounds(rounds) => rounds.join(group, id),
        }
    }

    /// Waits until there is something for the front to do. `owns_arguments` is whether the front
    /// can answer [`Next::Spawn`].
    pub(crate) async fn next(&mut self, owns_arguments: bool) -> Next {
        poll_fn(|cx| self.poll_single(cx)).await;
        match &mut self.state {
            State::Rounds(rounds) => rounds.next(owns_arguments).await,
            State::Empty | State::Single(_) => Next::Finish,
        }
    }

    /// Is ready once a single key has its answer, or has gone on to rounds.
    fn poll_single(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let State::Single(single) = &mut self.state
            && !ready!(single.poll_answered(&self.engine, cx))
        {
            self.rounds();
        }
        Poll::Ready(())
    }

    /// The rounds of the call, which begin now if they have not yet.
    pub(crate) fn rounds(&mut self) -> &mut Rounds<'a> {
        if !matches!(self.state, State::Rounds(_)) {
            let mut rounds = Rounds::new(self.engine.clone());
            if let State::Single(single) = mem::replace(&mut self.state, State::Empty) {
                single.hand_over(&self.engine, &mut rounds);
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

    /// Answers [`Next::Finish`]. Gives `take` the value of each key that has one, or returns an error.
    pub(crate) fn finish(&mut self, take: &mut dyn FnMut(usize, Erased)) -> Result<(), Answer> {
        match &mut self.state {
            State::Empty => {}
            State::Single(single) => match mem::replace(&mut single.progress, Progress::Unanswered)
            {
                Progress::Answered(Cached::Value(value)) => take(single.number, value),
                Progress::Answered(error @ Cached::Error(_)) => return Err(Answer::Cached(error)),
                _ => {}
            },
            State::Rounds(rounds) => {
                rounds.finish()?.into_iter().for_each(|(number, value)| take(number, value));
            }
        }
        Ok(())
    }
}
