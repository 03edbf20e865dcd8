//! The keys of a batch that were no hit.
//!
//! They go in rounds. A round claims every key that nobody has or is loading, runs the body
//! once for those, commits them, and only then waits for the rest. It holds no claim while
//! it waits, so overlapping batches cannot deadlock.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::{BoxFuture, join_all};

use crate::engine::batch::gather::{Wanted, gather, take_in};
use crate::engine::claim::Claim;
use crate::engine::follow::begin_following;
use crate::engine::state::EngineRef;
use crate::engine::step::{Next, Passes, Runs, Step, Then};
use crate::engine::store_tier::consult::consult;
use crate::engine::supervise::{Interrupted, PollBody, Running, begin_all, timeout_or_unwind};
use crate::engine::task::{Blame, Body, Detached, Values, commit_all, spawn_refresh};
use crate::engine::turn::take_turn;
use crate::engine::wait::{Wait, WaitLimit, Woken};
use crate::flight::gathering::Gathered;
use crate::flight::group::Group;
use crate::flight::replies::Replies;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::{Answer, LoadError};
use crate::types::outcome::ErrorCopy;

/// The keys of one run of the body.
#[derive(Default)]
struct Run<'a> {
    /// Those of this call. Their claims come first.
    numbers: Vec<usize>,
    /// With `gather`: those of other calls, by their keys in the returned map.
    guests: Vec<Erased>,
    claims: Vec<Claim<'a>>,
    /// For the first of the guests. It is dropped after the claims, so that their callers find those gone.
    replies: Option<Replies>,
}

/// A run whose outcomes are on their way.
enum Ending<'a> {
    Detached(Detached),
    Committing(BoxFuture<'a, Values>, Option<Replies>),
}

pub(crate) struct Rounds<'a> {
    engine: EngineRef<'a>,
    found: Vec<(usize, Erased)>,
    failure: Option<Answer>,
    deciding: Vec<Wanted<'a>>,
    waiting: VecDeque<(Wanted<'a>, Wait)>,
    /// Claims that the store is still to answer. They are all of one round.
    consulting: Vec<(Wanted<'a>, Claim<'a>)>,
    runs: Option<Runs>,
    /// What it has in common with the calls that it may share a run with.
    group: Option<Arc<Group>>,
    refreshes: Vec<Run<'a>>,
    /// The keys that it is to load, and that are in no run yet.
    claimed: VecDeque<(Wanted<'a>, Claim<'a>)>,
    load: Run<'a>,
    /// The keys of `load`, kept in case they have to start again.
    loading: Vec<Wanted<'a>>,
    ending: Option<(Vec<usize>, Ending<'a>)>,
    detaches: bool,
    abandoned: bool,
    limit: WaitLimit,
    /// Set if the call has waited for `load_timeout` before its first round.
    timeout: Option<LoadTimeout>,
}

impl<'a> Rounds<'a> {
    pub(super) fn new(engine: EngineRef<'a>) -> Box<Self> {
        Box::new(Self {
            engine,
            found: Vec::new(),
            failure: None,
            deciding: Vec::new(),
            waiting: VecDeque::new(),
            consulting: Vec::new(),
            runs: None,
            group: None,
            refreshes: Vec::new(),
            claimed: VecDeque::new(),
            load: Run::default(),
            loading: Vec::new(),
            ending: None,
            detaches: false,
            abandoned: false,
            limit: WaitLimit::default(),
            timeout: None,
        })
    }

    pub(super) fn add(&mut self, wanted: Wanted<'a>) {
        self.deciding.push(wanted);
    }

    /// Goes on with the key of a call that found no host, or got no answer from one.
    pub(super) fn after_order(
        wanted: Wanted<'a>,
        group: Arc<Group>,
        limit: WaitLimit,
        timeout: Option<LoadTimeout>,
    ) -> Box<Self> {
        let mut rounds = Self::new(wanted.request.engine.clone());
        (rounds.deciding, rounds.group) = (vec![wanted], Some(group));
        (rounds.limit, rounds.timeout) = (limit, timeout);
        rounds
    }

    /// Lets the keys share runs with the other calls of the group.
    pub(super) fn join(&mut self, group: Arc<Group>, id: &dyn Fn(usize) -> Erased) {
        self.deciding.iter_mut().for_each(|wanted| wanted.id = Some(id(wanted.number)));
        self.group = Some(group);
    }

    /// Has the call return this error.
    pub(super) fn fail(&mut self, error: ErrorCopy) {
        self.failure = Some(Answer::Cached(Cached::Error(error)));
    }

    /// Waits until there is something for the front to do. `owns_arguments` is whether the front
    /// can answer [`Next::Spawn`].
    pub(crate) fn next(&mut self, owns_arguments: bool) -> BoxFuture<'_, Next> {
        Box::pin(self.advance(owns_arguments))
    }

    async fn advance(&mut self, owns_arguments: bool) -> Next {
        loop {
            if let Some(timeout) = self.timeout.take() {
                self.time_out(timeout).await;
            } else if let Some((numbers, ending)) = self.ending.take() {
                self.collect(numbers, ending).await;
            } else if !self.refreshes.is_empty() {
                return Next::Spawn;
            } else if !self.load.claims.is_empty() {
                match self.limit.on(&self.engine, take_turn(&mut self.load.claims)).await {
                    Ok(true) => return if self.detaches { Next::Spawn } else { Next::Run },
                    Ok(false) => {
                        self.load = Run::default();
                        self.deciding.append(&mut self.loading);
                    }
                    Err(timeout) => self.time_out(timeout).await,
                }
            } else if self.failure.is_some() {
                self.consulting.clear();
                self.claimed.clear();
                return Next::Finish;
            } else if !self.claimed.is_empty() {
                self.make_run().await;
            } else if let Some(runs) = self.runs.filter(|_| !self.consulting.is_empty()) {
                let (wanted, claims): (Vec<_>, Vec<_>) =
                    mem::take(&mut self.consulting).into_iter().unzip();
                let awaits_value = claims.iter().any(Claim::awaits_value);
                let steps = match awaits_value {
                    true => self.limit.on(&self.engine, consult(claims, runs)).await,
                    false => Ok(consult(claims, runs).await),
                };
                match steps {
                    Ok(steps) => self.take_steps(wanted.into_iter().zip(steps)),
                    Err(timeout) => {
                        self.deciding.extend(wanted);
                        self.time_out(timeout).await;
                    }
                }
            } else if !self.deciding.is_empty() {
                self.decide(owns_arguments && !self.abandoned);
            } else if !self.waiting.is_empty() {
                self.wait().await;
            } else {
                return Next::Finish;
            }
        }
    }

    /// Moves claimed keys to the next run, as many as `max_batch` allows.
    async fn make_run(&mut self) {
        // Callers of those keys would wait for this load too.
        self.consulting.iter_mut().for_each(|(_, claim)| claim.leave_flight());
        let gathered = match &self.group {
            Some(group) => gather(&self.engine, group, &mut self.claimed, &mut self.waiting).await,
            None => Gathered::default(),
        };
        let count = self.claimed.len().min(self.engine.config.max_batch);
        self.detaches = false;
        self.load.numbers.reserve(count);
        self.load.claims.reserve(count);
        self.loading.reserve(count);
        for (wanted, claim) in self.claimed.drain(..count) {
            self.detaches |=
                self.runs.is_some_and(|runs| runs.detaches) && claim.is_worth_detaching();
            self.load.add(wanted.number, claim);
            self.loading.push(wanted);
        }
        self.load.replies = take_in(gathered, &mut self.load.claims, &mut self.load.guests);
    }

    async fn collect(&mut self, numbers: Vec<usize>, ending: Ending<'a>) {
        let values = match ending {
            Ending::Committing(values, replies) => {
                let mut values = values.await;
                if let Some(replies) = replies {
                    replies.send(values.drain(numbers.len()..));
                }
                values
            }
            Ending::Detached(_) if self.failure.is_some() => return,
            Ending::Detached(task) => match WaitLimit::of_task().on(&self.engine, task).await {
                Ok(Some(Ok(values))) => values,
                Ok(Some(Err(error))) => return self.failure = Some(Answer::Carried(error)),
                Err(timeout) => return self.time_out(timeout).await,
                Ok(None) => {
                    self.abandoned = true;
                    return self.deciding.append(&mut self.loading);
                }
            },
        };
        self.loading.clear();
        self.found.reserve(numbers.len());
        let found = numbers.into_iter().zip(values);
        self.found.extend(found.filter_map(|(number, value)| Some((number, value?))));
    }

    fn decide(&mut self, owns_arguments: bool) {
        let runs = *self.runs.insert(Runs::new(&self.engine, owns_arguments));
        let mut passes = Passes::default();
        let step = |mut wanted: Wanted<'a>| {
            let step = wanted.request.step(runs, &mut passes);
            (wanted, step)
        };
        let deciding = mem::take(&mut self.deciding);
        self.claimed.reserve(deciding.len());
        self.take_steps(deciding.into_iter().map(step));
    }

    fn take_steps(&mut self, steps: impl Iterator<Item = (Wanted<'a>, Step<'a>)>) {
        for (wanted, step) in steps {
            match step {
                Step::Consult(claim) => self.consulting.push((wanted, claim)),
                Step::Done(cached) => self.answer(wanted.number, cached),
                Step::Wait(wait) => self.waiting.push_back((wanted, wait)),
                Step::Load(claim) => self.claimed.push_back((wanted, claim)),
                Step::Background(claim, then) => {
                    // The keys of one pass have one load.
                    if self.refreshes.last().is_none_or(|run| run.claims[0].load != claim.load) {
                        self.refreshes.push(Run::default());
                    }
                    self.refreshes.last_mut().expect("there is one").add(wanted.number, claim);
                    match then {
                        Then::Serve(old) => self.found.push((wanted.number, old)),
                        Then::Consult(claim) => self.consulting.push((wanted, claim)),
                        Then::Wait(wait) => self.waiting.push_back((wanted, wait)),
                    }
                }
            }
        }
    }

    async fn wait(&mut self) {
        // The limits of `wait_for_refresh` start together, so that they do not add up.
        self.waiting
            .iter_mut()
            .filter(|(_, wait)| !wait.needs_value())
            .for_each(|(_, wait)| _ = wait.start());
        while self.failure.is_none()
            && let Some((mut wanted, wait)) = self.waiting.pop_front()
        {
            let woken = if wait.needs_value() {
                self.limit.on(&self.engine, wait).await
            } else {
                Ok(wait.await)
            };
            let woken = match woken {
                Ok(woken) => woken,
                Err(timeout) => {
                    self.deciding.push(wanted);
                    return self.time_out(timeout).await;
                }
            };
            // A turn must not be held during another wait, and the other keys' leaders may hang too.
            let looks_again = matches!(woken, Woken::Turn(_) | Woken::Recheck);
            match wanted.request.after_wait(woken) {
                Some(cached) => self.answer(wanted.number, cached),
                None => self.deciding.push(wanted),
            }
            if looks_again {
                let (needy, others) =
                    self.waiting.drain(..).partition(|(_, wait)| wait.needs_value());
                self.waiting = others;
                for (mut wanted, wait) in needy {
                    wait.withdraw();
                    wanted.request.after_wait(Woken::Recheck);
                    self.deciding.push(wanted);
                }
                return;
            }
        }
    }

    /// Ends a call that has waited for `load_timeout`. It fails unless each key that has no answer
    /// yet has an old value.
    async fn time_out(&mut self, timeout: LoadTimeout) {
        self.load = Run::default();
        let mut wanted = mem::take(&mut self.deciding);
        wanted.append(&mut self.loading);
        wanted.extend(self.claimed.drain(..).map(|(wanted, _)| wanted));
        wanted.extend(self.consulting.drain(..).map(|(wanted, _)| wanted));
        wanted.extend(self.waiting.drain(..).map(|(wanted, _)| wanted));
        let old =
            join_all(wanted.iter().map(|wanted| wanted.request.fallback()).collect::<Vec<_>>())
                .await;
        match old.into_iter().collect::<Option<Vec<_>>>() {
            Some(old) => self.found.extend(wanted.iter().map(|wanted| wanted.number).zip(old)),
            None => self.failure = Some(Answer::TimedOut(timeout)),
        }
    }

    fn answer(&mut self, number: usize, cached: Cached) {
        match cached {
            Cached::Value(value) => self.found.push((number, value)),
            Cached::Absent => {}
            Cached::Error(error) => self.fail(error),
        }
    }

    /// The keys that the body is to be run or spawned for, in the order in which they were added.
    /// The second list has the keys of other calls, which come after them.
    pub(super) fn keys(&self) -> (&[usize], &[Erased]) {
        let run = self.refreshes.last().unwrap_or(&self.load);
        (&run.numbers, &run.guests)
    }

    /// Enters the load that the front is to run, which begins with the first of these calls.
    pub(crate) fn enter(&mut self, is_blocking: bool) -> Running {
        let claims = &mut self.load.claims;
        if !claims[0].has_begun() {
            claims[0].open_span(false);
            begin_all(claims, is_blocking);
            self.load.replies.iter_mut().for_each(|replies| replies.fails_if_dropped = is_blocking);
        }
        claims[0].enter()
    }

    /// Enters the load that is to be spawned, while its body is made.
    pub(crate) fn enter_unspawned(&mut self) -> Running {
        let claims = &mut self.refreshes.last_mut().unwrap_or(&mut self.load).claims;
        begin_following(claims);
        claims[0].enter()
    }

    pub(crate) fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        body: PollBody<'_>,
    ) -> Poll<Option<Interrupted>> {
        self.load.claims[0].poll_body(cx, body)
    }

    /// Returns the timeout of a body that has been dropped, or else goes on with its panic.
    pub(crate) fn interrupted(&mut self, how: Option<Interrupted>) -> LoadTimeout {
        let has_panicked = matches!(how, Some(Interrupted::Panicked(_)));
        self.load.replies.iter_mut().for_each(|replies| replies.fails_if_dropped = has_panicked);
        timeout_or_unwind(how, &mut self.load.claims)
    }

    /// Commits the run of the front, and tells whether the call goes on. If not, it returns the error.
    pub(crate) fn commit(&mut self, outcome: Result<Values, &dyn LoadError>) -> bool {
        let Run { numbers, claims, mut replies, .. } = mem::take(&mut self.load);
        replies.iter_mut().for_each(|replies| replies.fails_if_dropped = false);
        let error = outcome.as_ref().err().copied();
        let committing = commit_all(claims, outcome, Blame::Batch(numbers.len()));
        if let Some((error, replies)) = error.and_then(|error| Some((error, replies.take()?))) {
            replies.fail(&error.share());
        }
        self.ending = committing.map(|values| (numbers, Ending::Committing(values, replies)));
        self.ending.is_some()
    }

    /// Answers [`Next::Spawn`].
    pub(crate) fn spawn(&mut self, body: Box<dyn Body>) {
        if let Some(Run { numbers, claims, .. }) = self.refreshes.pop() {
            return spawn_refresh(claims, body, Blame::Batch(numbers.len()));
        }
        let Run { numbers, claims, .. } = mem::take(&mut self.load);
        let task = Detached::spawn(claims, body, Blame::Batch(numbers.len()));
        self.ending = Some((numbers, Ending::Detached(task)));
    }

    /// Answers [`Next::Finish`], with the values of the keys that have one or with an error.
    pub(super) fn finish(&mut self) -> Result<Vec<(usize, Erased)>, Answer> {
        self.failure.take().map_or_else(|| Ok(mem::take(&mut self.found)), Err)
    }
}

impl<'a> Run<'a> {
    fn add(&mut self, number: usize, claim: Claim<'a>) {
        self.numbers.push(number);
        self.claims.push(claim);
    }
}
