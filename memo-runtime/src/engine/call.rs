//! Drives a call for one key from a miss to its answer.
//!
//! A plain miss is `begin` and `commit`, with no state on the heap. Everything else (waiting, a
//! refresh, the store, `detach`, tags) is a boxed state machine.

use std::future::poll_fn;
use std::hint::cold_path;
use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::engine::claim::{Claim, Purpose};
use crate::engine::follow::begin_following;
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::state::EngineRef;
use crate::engine::step::{Next, Passes, Runs, Step, Then};
use crate::engine::store_tier::consult::consult_one;
use crate::engine::store_tier::publish::publish;
use crate::engine::supervise::{Interrupted, PollBody, Running, timeout_or_unwind};
use crate::engine::task::{Blame, Body, Detached, Values, spawn_refresh};
use crate::engine::turn::take_turn;
use crate::engine::wait::{Wait, WaitLimit};
use crate::flight::cycles::LoadId;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::Key;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::{Answer, LoadError};

/// A call that is past the hit path. The front that knows its types runs the body.
pub(crate) struct UntypedCall<'a> {
    /// The claim that the front is to run the body for.
    claim: ManuallyDrop<Option<Claim<'a>>>,
    machine: ManuallyDrop<Option<Box<Machine<'a>>>>,
}

struct Machine<'a> {
    request: Request<'a>,
    state: State<'a>,
    /// Set once a runtime has dropped this call's detached load.
    abandoned: bool,
    limit: WaitLimit,
}

enum State<'a> {
    Deciding,
    Waiting(Wait),
    /// With whether it is waiting for another process's load.
    Consulting(BoxFuture<'a, Step<'a>>, Runs, bool),
    AwaitingTurn(BoxFuture<'a, Option<Claim<'a>>>, Runs),
    /// It has waited for `load_timeout`, and looks for an old value.
    FallingBack(BoxFuture<'a, Option<Erased>>, LoadTimeout),
    ToRun(Claim<'a>),
    ToDetach(Claim<'a>),
    ToRefresh(Box<(Claim<'a>, Then<'a>, Runs)>),
    Detached(Detached),
    Publishing(BoxFuture<'a, Values>),
    Answered(Answer),
}

impl<'a> State<'a> {
    fn after(step: Step<'a>, runs: Runs) -> Self {
        match step {
            Step::Done(cached) => Self::Answered(Answer::Cached(cached)),
            Step::Wait(wait) => Self::Waiting(wait),
            Step::Consult(claim) => {
                let awaits_value = claim.awaits_value();
                Self::Consulting(consult_one(claim, runs), runs, awaits_value)
            }
            Step::Background(claim, then) => Self::ToRefresh(Box::new((claim, then, runs))),
            Step::Load(claim) if claim.engine.turns.is_some() => {
                let turn = async move {
                    let mut claims = [claim];
                    take_turn(&mut claims).await.then(|| claims.into_iter().next())?
                };
                Self::AwaitingTurn(Box::pin(turn), runs)
            }
            Step::Load(claim) => Self::ready(claim, runs),
        }
    }

    fn ready(claim: Claim<'a>, runs: Runs) -> Self {
        if runs.detaches && claim.is_worth_detaching() {
            Self::ToDetach(claim)
        } else {
            Self::ToRun(claim)
        }
    }

    /// Whether `load_timeout` applies to the time that the call spends in this state.
    fn is_waiting(&self) -> bool {
        match self {
            Self::Waiting(wait) => wait.needs_value(),
            Self::Consulting(_, _, awaits_value) => *awaits_value,
            Self::AwaitingTurn(..) | Self::Detached(_) => true,
            _ => false,
        }
    }

    fn loaded(mut values: Values) -> Self {
        Self::Answered(Answer::Cached(values.pop().flatten().map_or(Cached::Absent, Cached::Value)))
    }
}

impl Machine<'_> {
    fn poll(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        loop {
            let next = self.advance(owns_arguments, cx);
            if next.is_ready() || !self.state.is_waiting() {
                return next;
            }
            let timeout = ready!(self.limit.poll(&self.request.engine, cx));
            self.state = State::FallingBack(self.request.fallback(), timeout);
        }
    }

    fn advance(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        let answered = |cached: Option<Cached>| {
            cached.map_or(State::Deciding, |cached| State::Answered(Answer::Cached(cached)))
        };
        loop {
            self.state = match &mut self.state {
                State::ToRun(_) => return Poll::Ready(Next::Run),
                State::ToDetach(_) | State::ToRefresh(_) => return Poll::Ready(Next::Spawn),
                State::Answered(_) => return Poll::Ready(Next::Finish),
                State::Deciding => {
                    let runs = Runs::new(&self.request.engine, owns_arguments && !self.abandoned);
                    State::after(self.request.step(runs, &mut Passes::default()), runs)
                }
                State::Waiting(wait) => {
                    answered(self.request.after_wait(ready!(wait.poll_unpin(cx))))
                }
                State::Consulting(step, runs, _) => {
                    State::after(ready!(step.poll_unpin(cx)), *runs)
                }
                State::AwaitingTurn(turn, runs) => ready!(turn.poll_unpin(cx))
                    .map_or(State::Deciding, |claim| State::ready(claim, *runs)),
                State::FallingBack(old, timeout) => {
                    State::Answered(match ready!(old.poll_unpin(cx)) {
                        Some(old) => Answer::Cached(Cached::Value(old)),
                        None => Answer::TimedOut(timeout.clone()),
                    })
                }
                State::Publishing(values) => State::loaded(ready!(values.poll_unpin(cx))),
                State::Detached(task) => match ready!(task.poll_unpin(cx)) {
                    Some(Ok(values)) => State::loaded(values),
                    Some(Err(error)) => State::Answered(Answer::Carried(error)),
                    None => {
                        self.abandoned = true;
                        State::Deciding
                    }
                },
            };
        }
    }
}

const FOLLOWS_RUN: &str = "a body runs only after `Next::Run`";

impl<'a> UntypedCall<'a> {
    /// `optional` is whether the caller can return `None`. It takes the key, which only a bypass lacks.
    #[inline(never)]
    pub(crate) fn new(
        engine: EngineRef<'a>,
        miss: Miss,
        key: &mut Option<Key>,
        tags: Option<Vec<String>>,
        optional: bool,
    ) -> Self {
        if engine.loads_plainly && miss.rare.is_none() && tags.is_none() && !engine.is_bypassed() {
            let (hash, load) = (miss.hash, LoadId::new());
            if let Some(ticket) = engine.begin(hash, key, load, optional, false) {
                let claim = Claim::new(engine, hash, Some(ticket), load, Purpose::Miss, optional);
                return Self {
                    claim: ManuallyDrop::new(Some(claim)),
                    machine: ManuallyDrop::default(),
                };
            }
        }
        cold_path();
        Self::with_machine(engine, miss, key.take(), tags, optional)
    }

    #[inline(never)]
    fn with_machine(
        engine: EngineRef<'a>,
        miss: Miss,
        key: Option<Key>,
        tags: Option<Vec<String>>,
        optional: bool,
    ) -> Self {
        let request = Request::new(engine, miss, key, tags.unwrap_or_default(), optional);
        let machine = Box::new(Machine {
            request,
            state: State::Deciding,
            abandoned: false,
            limit: WaitLimit::default(),
        });
        Self { claim: ManuallyDrop::default(), machine: ManuallyDrop::new(Some(machine)) }
    }

    /// Waits for other calls' loads until there is something for the front to do.
    /// `owns_arguments` is whether the front can answer [`Next::Spawn`].
    #[inline]
    pub(crate) fn poll_next(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        if self.claim.is_some() {
            Poll::Ready(Next::Run)
        } else {
            self.poll_machine(owns_arguments, cx)
        }
    }

    #[inline(never)]
    fn poll_machine(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        let next = ready!(self.machine().poll(owns_arguments, cx));
        if next == Next::Run
            && let State::ToRun(claim) = self.take_state()
        {
            *self.claim = Some(claim);
        }
        Poll::Ready(next)
    }

    /// [`UntypedCall::poll_next`] for a sync body.
    #[inline(never)]
    pub(crate) fn next_blocking(&mut self) -> Next {
        executor::block_on(poll_fn(|cx| self.poll_next(false, cx)))
    }

    /// Waits until a sync body is to run, and enters its load. `None` if there is an answer instead.
    #[inline(never)]
    pub(crate) fn enter_blocking(&mut self) -> Option<Running> {
        if self.claim.is_none() {
            self.next_blocking();
        }
        let claim = self.claim.as_mut()?;
        claim.open_span(false);
        claim.begin(true);
        Some(claim.enter())
    }

    /// Enters the load of an async body, which begins with the first of these calls.
    #[inline(never)]
    pub(crate) fn enter(&mut self) -> Running {
        let claim = self.claim();
        if !claim.has_begun() {
            claim.open_span(false);
            claim.begin(false);
        }
        claim.enter()
    }

    /// Enters the load that is to be spawned, while its body is made.
    pub(crate) fn enter_unspawned(&mut self) -> Option<Running> {
        let claim = match &mut self.machine().state {
            State::ToDetach(claim) => claim,
            State::ToRefresh(refresh) => &mut refresh.0,
            _ => return None,
        };
        begin_following(std::slice::from_mut(claim));
        Some(claim.enter())
    }

    /// Polls an async body, and tells whether it has ended. If it has no outcome, `interrupted` says why.
    #[inline(never)]
    pub(crate) fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        body: PollBody<'_>,
        interrupted: &mut Option<Interrupted>,
    ) -> bool {
        let polled = catch_unwind(AssertUnwindSafe(|| body(cx)));
        self.claim().after_poll(polled, cx).map(|how| *interrupted = how).is_ready()
    }

    /// Returns the timeout of a body that has been dropped, or else goes on with its panic.
    #[cold]
    pub(crate) fn interrupted(&mut self, how: Option<Interrupted>) -> LoadTimeout {
        timeout_or_unwind(how, self.claim.as_mut_slice())
    }

    /// Commits a value or "not found", unless it is to go to [`UntypedCall::publish`].
    #[inline(never)]
    pub(crate) fn try_commit(&mut self, value: Option<ErasedRef<'_>>) -> bool {
        let claim = self.claim();
        claim.fails_if_dropped = false;
        if let Some(value) = value.filter(|_| claim.commits_plainly()) {
            claim.commit_plainly(value, claim.read_stopwatch(false), false);
            return true;
        }
        cold_path();
        let is_local = !claim.has_lease();
        if is_local {
            claim.commit(value);
        }
        is_local
    }

    /// Commits an error. If the caller should get an old value instead, returns that.
    pub(crate) fn commit_error(&mut self, error: &dyn LoadError) -> Option<Erased> {
        self.claim().fails_if_dropped = false;
        self.claim().commit_error(error)
    }

    /// Tells the store of an outcome and commits it. It comes back as the answer.
    pub(crate) fn publish(&mut self, value: Option<Erased>) {
        let claim = self.claim.take().expect(FOLLOWS_RUN);
        self.machine().state = State::Publishing(publish(vec![(claim, value)]));
    }

    /// Answers [`Next::Spawn`].
    pub(crate) fn spawn(&mut self, body: Box<dyn Body>) {
        self.machine().state = match self.take_state() {
            State::ToDetach(claim) => {
                self.machine().limit = WaitLimit::of_task();
                State::Detached(Detached::spawn(vec![claim], body, Blame::Key))
            }
            State::ToRefresh(refresh) => {
                let (claim, then, runs) = *refresh;
                spawn_refresh(vec![claim], body, Blame::Key);
                let step = match then {
                    Then::Serve(old) => Step::Done(Cached::Value(old)),
                    Then::Wait(wait) => Step::Wait(wait),
                    Then::Consult(claim) => Step::Consult(claim),
                };
                State::after(step, runs)
            }
            _ => unreachable!("`spawn` follows `Next::Spawn`"),
        };
    }

    /// Answers [`Next::Finish`].
    pub(crate) fn finish(&mut self) -> Answer {
        let State::Answered(answer) = self.take_state() else {
            unreachable!("`finish` follows `Next::Finish`")
        };
        answer
    }

    #[inline(never)]
    fn drop_fields(&mut self) {
        (*self.claim, *self.machine) = (None, None);
    }

    #[inline]
    fn claim(&mut self) -> &mut Claim<'a> {
        self.claim.as_mut().expect(FOLLOWS_RUN)
    }

    fn machine(&mut self) -> &mut Machine<'a> {
        self.machine.as_mut().expect("a plain miss only runs its body")
    }

    fn take_state(&mut self) -> State<'a> {
        mem::replace(&mut self.machine().state, State::Deciding)
    }
}

impl Drop for UntypedCall<'_> {
    /// The fields are dropped here and not by the compiler, which would put the code for that in
    /// each function that makes a call.
    #[inline(never)]
    fn drop(&mut self) {
        if self.machine.is_some() || !self.claim.as_ref().is_some_and(Claim::is_spent) {
            self.drop_fields();
        }
    }
}
