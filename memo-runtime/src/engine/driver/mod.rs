//! Drives a call from its misses to its answer. A call for one key is a set of one.
//!
//! The keys go in rounds. A round claims every key that nobody has or is loading, runs the body once
//! for those, commits them, and only then waits for the rest. It holds no claim while it waits, so
//! overlapping batches cannot deadlock.
//!
//! The front numbers the keys that it adds, and runs the body, since only it can name the types.

mod front;
mod gather;
pub(crate) mod one_key;
mod permit;
mod run;

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use smallvec::SmallVec;

use crate::engine::driver::run::{Member, Owner, Run};
use crate::engine::load::claim::Claim;
use crate::engine::load::fetch::fetch;
use crate::engine::load::task::{Detached, Values};
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::request::step::{Next, RefreshPermits, Runs, Step};
use crate::engine::request::wait::{Deadline, Expiry, Wait, Woken};
use crate::engine::state::EngineRef;
use crate::flight::gathering::Group;
use crate::flight::permits::Permit;
use crate::rt::liveness::Liveness;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::Answer;
use crate::types::outcome::ErrorCopy;

/// A detached load that ends when its call's time does should be the one to report that, unless it is
/// stuck without yielding.
const TASK_MARGIN: Duration = Duration::from_millis(100);

type List<T> = SmallVec<[T; 1]>;

/// A key that was no hit.
struct Wanted<'a> {
    request: Request<'a>,
    /// With `gather`: its key in the map that the body returns.
    id: Option<Erased>,
    /// `Some` once it is known.
    outcome: Option<Option<Erased>>,
}

/// A run whose outcomes are on their way.
enum Ending<'a> {
    Detached(Detached),
    Committing(BoxFuture<'a, Values>),
}

/// Each key without an outcome is in one of the lists, which come in the order of a round.
pub(crate) struct Driver<'a> {
    pub(crate) engine: EngineRef<'a>,
    is_batch: bool,
    keys: List<Wanted<'a>>,
    deciding: List<usize>,
    /// Claims that the store is still to answer.
    fetching: Vec<Member<'a>>,
    refreshes: Vec<Run<'a>>,
    /// Claims that are to be loaded, and are in no run yet.
    claimed: Vec<Member<'a>>,
    /// The run that the front has been told to make.
    run: Run<'a>,
    ending: Option<Box<(Vec<usize>, Ending<'a>)>>,
    waiting: List<(usize, Wait)>,
    /// What the call returns in place of values.
    failure: Option<Box<Answer>>,
    /// How the claims of this round can be run.
    runs: Option<Runs>,
    /// One that it has queued for, while it asks the store for the leases again.
    permit: Option<Permit>,
    /// What it has in common with the calls that it may share a run with.
    group: Option<Arc<Group>>,
    /// Whether the front can make a body that gets its list of keys later.
    pub(crate) lists_late: bool,
    /// Set once a runtime has dropped this call's detached load.
    abandoned: bool,
    deadline: Deadline,
    /// Whether its detached load has had all of that time.
    has_margin: bool,
    liveness: Option<Arc<Liveness>>,
}

impl<'a> Driver<'a> {
    pub(crate) fn new(engine: EngineRef<'a>, is_batch: bool) -> Self {
        Self {
            is_batch,
            keys: List::new(),
            deciding: List::new(),
            fetching: Vec::new(),
            refreshes: Vec::new(),
            claimed: Vec::new(),
            run: Run::default(),
            ending: None,
            waiting: List::new(),
            failure: None,
            runs: None,
            permit: None,
            group: None,
            lists_late: false,
            abandoned: false,
            deadline: Deadline::new(engine.config.load_timeout),
            has_margin: false,
            liveness: None,
            engine,
        }
    }

    /// Adds a key, which gets the next number from 0. Only a bypass has no `key`. `optional` is
    /// whether the caller can do without a value.
    pub(crate) fn add(&mut self, miss: Miss, key: Option<Key>, tags: Vec<String>, optional: bool) {
        self.deciding.push(self.keys.len());
        let request = Request::new(self.engine.clone(), miss, key, tags, optional);
        self.keys.push(Wanted { request, id: None, outcome: None });
    }

    /// Has the call return this error.
    pub(crate) fn fail(&mut self, error: ErrorCopy) {
        self.failure = Some(Box::new(Answer::Cached(Cached::Error(error))));
    }

    /// Waits until there is something for the front to do. `owns_arguments` is whether the front
    /// can answer [`Next::Spawn`].
    pub(super) async fn advance(&mut self, owns_arguments: bool) -> Next {
        loop {
            // The rare steps are boxed, so that the future of a mere waiter stays small.
            let stepped = if let Some(ending) = self.ending.take() {
                Box::pin(self.collect(*ending)).await
            } else if !self.refreshes.is_empty() {
                if self.group.is_none() || Box::pin(self.gather_refresh()).await {
                    return Next::Spawn;
                }
                Ok(())
            } else if self.failure.is_some() {
                (self.fetching, self.claimed, self.permit) = (Vec::new(), Vec::new(), None);
                return Next::Finish;
            } else if !self.claimed.is_empty() {
                match self.make_run().await {
                    Ok(Some(next)) => return next,
                    other => other.map(drop),
                }
            } else if !self.fetching.is_empty() {
                Box::pin(self.fetch()).await
            } else if !self.deciding.is_empty() {
                self.decide(owns_arguments && !self.abandoned);
                Ok(())
            } else if !self.waiting.is_empty() {
                self.wait().await
            } else {
                return Next::Finish;
            };
            if let Err(timeout) = stepped {
                Box::pin(self.time_out(timeout)).await;
            }
        }
    }

    /// Before the call sleeps with claims in hand: lets their waiters see whether it is still polled.
    fn liveness(&mut self) -> Arc<Liveness> {
        let liveness = Arc::clone(self.liveness.get_or_insert_default());
        let members = self.fetching.iter_mut().chain(&mut self.claimed);
        let claims = members.map(|member| &mut member.claim).chain(&mut self.run.claims);
        claims.for_each(|claim| claim.follow(&liveness));
        self.permit.iter().for_each(|permit| permit.follow(&liveness));
        liveness
    }

    fn runs(&self) -> Runs {
        self.runs.expect("a round has begun")
    }

    fn decide(&mut self, owns_arguments: bool) {
        let runs = *self.runs.insert(Runs::new(&self.engine, owns_arguments));
        let (mut refresh_permits, mut deciding) =
            (RefreshPermits::default(), take(&mut self.deciding));
        deciding.sort_unstable();
        for number in deciding {
            let step = self.keys[number].request.step(runs, &mut refresh_permits);
            self.take_step(number, step);
        }
    }

    fn take_step(&mut self, number: usize, step: Step<'a>) {
        let member = |claim| Member { owner: Owner::Caller(number), claim };
        match step {
            Step::Fetch(claim) => self.fetching.push(member(claim)),
            Step::Done(cached) => self.answer(number, cached),
            Step::Wait(wait) => self.waiting.push((number, wait)),
            Step::Load(claim) => {
                self.claimed.reserve_exact(usize::from(self.claimed.is_empty()));
                self.claimed.push(member(claim));
            }
            Step::Background(claim, then) => {
                // The keys of one refresh permit have one load.
                if self.refreshes.last().is_none_or(|run| run.claims[0].load != claim.load) {
                    self.refreshes.push(Run::default());
                }
                self.refreshes.last_mut().expect("there is one").add(member(claim));
                self.take_step(number, then.into());
            }
        }
    }

    async fn fetch(&mut self) -> Result<(), LoadTimeout> {
        let (liveness, runs) = (self.liveness(), self.runs());
        let (owners, claims): (Vec<_>, Vec<_>) =
            self.fetching.drain(..).map(|member| (member.owner, member.claim)).unzip();
        // Only the wait for another process is limited, so that a broken store costs no answer.
        let awaits_value = claims.iter().any(Claim::awaits_value);
        let deadline = if awaits_value { &mut self.deadline } else { &mut Deadline::new(None) };
        let steps = liveness.track(deadline.limit(Duration::ZERO, fetch(claims, runs))).await?;
        for (owner, step) in owners.into_iter().zip(steps) {
            match (owner, step) {
                (Owner::Caller(number), step) => self.take_step(number, step),
                (owner, Step::Load(claim)) => self.claimed.push(Member { owner, claim }),
                // Its caller has its answer, or looks again.
                _ => {}
            }
        }
        self.claimed.sort_by_key(|member| member.owner.number().unwrap_or(usize::MAX));
        if self.claimed.is_empty() {
            self.permit = None;
        }
        Ok(())
    }

    /// Makes the next run, of as many claims as `max_batch` allows. `None` if they have gone elsewhere.
    async fn make_run(&mut self) -> Result<Option<Next>, LoadTimeout> {
        // Callers of those keys would wait for this load too.
        self.fetching.iter_mut().for_each(|member| member.claim.leave_flight());
        if let Some(gathering) = self.gather() {
            Box::pin(self.lead(gathering)).await?;
        }
        if self.claimed.is_empty() {
            return Ok(None);
        }
        if self.engine.permits.is_some() && !Box::pin(self.take_permit()).await? {
            // It may have to wait for a load that needs the permit.
            self.permit.take_if(|_| self.fetching.is_empty());
            return Ok(None);
        }
        if !self.stop_queueing(self.engine.config.max_batch) {
            self.permit = None;
            return Ok(None);
        }
        self.deadline.check(Duration::ZERO)?;
        let count = self.claimed.len().min(self.engine.config.max_batch);
        self.run = self.claimed.drain(..count).collect();
        let (Runs { load, detaches, .. }, claims) = (self.runs(), &mut self.run.claims);
        // The first claim stands for the run, though it may be another call's.
        claims[0].load = load;
        if self.engine.permits.is_some() {
            let of_refresh = || {
                claims
                    .iter()
                    .find_map(|own| own.extra.as_ref()?.refresh_permit.as_ref()?.take_permit())
            };
            let permit = self.permit.take().map(|own| own.held_by(load)).or_else(of_refresh);
            self.liveness.iter().zip(&permit).for_each(|(own, permit)| permit.follow(own));
            claims[0].extra().permit = permit;
            claims.iter().for_each(Claim::count_as_started);
        }
        if !self.claimed.is_empty() || self.liveness.is_some() {
            self.liveness();
        }
        let (left, claims) = (self.deadline.left(), &mut self.run.claims);
        if detaches && claims.iter().any(Claim::is_worth_detaching) {
            self.has_margin = left.is_none();
            return Ok(Some(Next::Spawn));
        }
        if left.is_some() {
            claims.iter_mut().for_each(|claim| claim.extra().time_left = left);
        }
        Ok(Some(Next::Run))
    }

    /// Ends the wait of so many claims. Another caller's that has been overtaken is left
    /// out. If one of the call's own has been, they all start again, and the result is `false`.
    fn stop_queueing(&mut self, mut room: usize) -> bool {
        let (mut stands, now) = (true, self.engine.now());
        self.claimed.retain_mut(|member| {
            let is_kept = room == 0 || member.claim.stop_queueing(now);
            stands &= is_kept || !matches!(member.owner, Owner::Caller(_));
            room = room.saturating_sub(is_kept.into());
            is_kept || matches!(member.owner, Owner::Caller(_))
        });
        if !stands {
            self.deciding.extend(self.claimed.drain(..).filter_map(|member| member.owner.number()));
        }
        !self.claimed.is_empty()
    }

    async fn collect(
        &mut self,
        (numbers, ending): (Vec<usize>, Ending<'a>),
    ) -> Result<(), LoadTimeout> {
        let liveness = self.liveness();
        let values = match ending {
            Ending::Committing(values) => liveness.track(values).await,
            Ending::Detached(_) if self.failure.is_some() => return Ok(()),
            Ending::Detached(task) => {
                let margin = if self.has_margin { TASK_MARGIN } else { Duration::ZERO };
                match liveness.track(self.deadline.limit(margin, task)).await? {
                    Some(Ok(values)) => values,
                    Some(Err(error)) => {
                        self.failure = Some(Box::new(Answer::Carried(error)));
                        return Ok(());
                    }
                    None => {
                        self.abandoned = true;
                        self.deciding.extend(numbers);
                        return Ok(());
                    }
                }
            }
        };
        self.answer_all(numbers, values);
        Ok(())
    }

    fn answer_all(&mut self, numbers: Vec<usize>, values: Values) {
        numbers.into_iter().zip(values).for_each(|(at, value)| self.keys[at].outcome = Some(value));
    }

    async fn wait(&mut self) -> Result<(), LoadTimeout> {
        // The first key's wait comes first.
        self.waiting.reverse();
        while self.failure.is_none()
            && let Some(&mut (number, ref mut wait)) = self.waiting.last_mut()
        {
            let deadline =
                if wait.needs_value() { &mut self.deadline } else { &mut Deadline::new(None) };
            let woken = deadline.limit(Duration::ZERO, wait).await?;
            self.waiting.pop();
            // A permit must not be held during another wait, and the other keys' leaders may hang too.
            let looks_again = matches!(woken, Woken::Permit(_) | Woken::Expired(Expiry::Recheck));
            match self.keys[number].request.after_wait(woken) {
                Some(cached) => self.answer(number, cached),
                None => self.deciding.push(number),
            }
            if looks_again {
                for (number, wait) in take(&mut self.waiting) {
                    if wait.needs_value() {
                        wait.withdraw();
                        self.keys[number].request.after_wait(Woken::Expired(Expiry::Recheck));
                        self.deciding.push(number);
                    } else {
                        self.waiting.push((number, wait));
                    }
                }
                break;
            }
        }
        Ok(())
    }

    /// Ends a call that has run out of time. It fails unless each key that has no outcome yet has an
    /// old value.
    async fn time_out(&mut self, timeout: LoadTimeout) {
        (self.deciding, self.waiting, self.permit) = (List::new(), List::new(), None);
        (self.fetching, self.claimed) = (Vec::new(), Vec::new());
        let mut open: Vec<_> = self.keys.iter_mut().filter(|key| key.outcome.is_none()).collect();
        let old = join_all(open.iter().map(|key| key.request.fallback()).collect::<Vec<_>>()).await;
        if old.iter().any(Option::is_none) {
            self.failure = Some(Box::new(Answer::TimedOut(timeout)));
        }
        open.iter_mut().zip(old).for_each(|(key, old)| key.outcome = Some(old));
    }

    fn answer(&mut self, number: usize, cached: Cached) {
        match cached {
            Cached::Error(error) => self.fail(error),
            cached => self.keys[number].outcome = Some(cached.into_value()),
        }
    }
}
