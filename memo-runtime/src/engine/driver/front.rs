//! How a front answers what its driver has told it to do.

use std::mem::take;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use crate::engine::driver::run::{Member, Run};
use crate::engine::driver::{Driver, Ending};
use crate::engine::load::claim::Claim;
use crate::engine::load::follow::begin_following;
use crate::engine::load::supervise::{
    Interrupted, PollBody, Running, begin_all, poll_body, timeout_or_unwind,
};
use crate::engine::load::task::{
    Blame, Body, Committed, Detached, Unlisted, Values, commit_all, spawn_refresh,
};
use crate::engine::load::write_back::write_back;
use crate::engine::request::step::Next;
use crate::types::erased::Erased;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::{Answer, LoadError};

impl<'a> Driver<'a> {
    /// Waits until there is something for the front to do. `owns_arguments` is whether the front
    /// can answer [`Next::Spawn`].
    pub(crate) fn next(&mut self, owns_arguments: bool) -> BoxFuture<'_, Next> {
        Box::pin(self.advance(owns_arguments))
    }

    /// The keys that the body is to be run or spawned for: the call's own by their numbers, in the
    /// order in which they were added, and then those of other calls.
    pub(crate) fn keys(&self) -> (&[usize], &[Erased]) {
        let run = self.refreshes.last().unwrap_or(&self.run);
        (&run.numbers, &run.other_ids)
    }

    /// Enters the load that the front is to run, which begins with the first of these calls.
    pub(crate) fn enter(&mut self, is_blocking: bool) -> Running {
        let claims = &mut self.run.claims;
        if !claims[0].has_begun() {
            claims[0].open_span(false);
            begin_all(claims, is_blocking);
        }
        claims[0].enter()
    }

    /// Enters the load that is to be spawned, while its body is made.
    pub(crate) fn enter_unspawned(&mut self) -> Running {
        let claims = &mut self.refreshes.last_mut().unwrap_or(&mut self.run).claims;
        begin_following(claims);
        claims[0].enter()
    }

    pub(crate) fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        body: PollBody<'_>,
    ) -> Poll<Option<Interrupted>> {
        poll_body(&mut self.run.claims, cx, body)
    }

    /// Returns the timeout of a body that has been dropped, or else goes on with its panic.
    pub(crate) fn interrupted(&mut self, how: Option<Interrupted>) -> LoadTimeout {
        timeout_or_unwind(how, &mut self.run.claims)
    }

    fn blame(&self, run: &Run<'_>) -> Blame {
        if self.is_batch { Blame::Batch(run.numbers.len()) } else { Blame::Key }
    }

    /// Commits the run of the front, and tells whether the call goes on. If not, it returns the error.
    pub(crate) fn commit(&mut self, outcome: Result<Values, &dyn LoadError>) -> bool {
        let (blame, run) = (self.blame(&self.run), take(&mut self.run));
        match commit_all(run.claims, outcome, blame) {
            Committed::Failed => return false,
            Committed::Now(values) => self.answer_all(run.numbers, values),
            Committed::Later(values) => {
                self.ending = Some(Box::new((run.numbers, Ending::Committing(values))))
            }
        }
        true
    }

    /// Takes the claim of a run of one key, which the front then runs as it does a plain miss.
    pub(crate) fn take_claim(&mut self) -> Option<Claim<'a>> {
        self.run.claims.pop()
    }

    /// Gives such a claim back, for the store to be told of its outcome.
    pub(crate) fn write_back(&mut self, claim: Claim<'a>, value: Option<Erased>) {
        let values = write_back(vec![(claim, value)]);
        self.ending = Some(Box::new((take(&mut self.run.numbers), Ending::Committing(values))));
    }

    /// Answers [`Next::Spawn`].
    pub(crate) fn spawn(&mut self, body: Box<dyn Body>) {
        self.spawn_unlisted(Box::new(|_| body));
    }

    /// The same, for a front that has set [`Driver::lists_late`].
    pub(crate) fn spawn_unlisted(&mut self, body: Unlisted) {
        let Some(run) = self.refreshes.pop() else {
            let (blame, run) = (self.blame(&self.run), take(&mut self.run));
            let task = Detached::spawn(run.claims, body(Vec::new()), blame);
            return self.ending = Some(Box::new((run.numbers, Ending::Detached(task))));
        };
        let blame = self.blame(&run);
        let more = run.gathering.map(|gathering| {
            let liveness = Arc::clone(&gathering.leader.liveness);
            let more = async move {
                let run: Run<'_> = gathering.wait().await.into_iter().map(Member::of).collect();
                run.other_ids.into_iter().zip(run.claims).collect()
            };
            (liveness, Box::pin(more) as BoxFuture<'static, _>)
        });
        spawn_refresh(run.claims, body, blame, more);
    }

    /// Answers [`Next::Finish`], with each key's value if it has one, or with an error.
    pub(crate) fn finish(
        &mut self,
    ) -> Result<impl ExactSizeIterator<Item = Option<Erased>> + use<'a>, Answer> {
        match self.failure.take() {
            Some(failure) => Err(*failure),
            None => Ok(take(&mut self.keys).into_iter().map(|key| key.outcome.flatten())),
        }
    }
}
