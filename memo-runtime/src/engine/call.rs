//! Drives a call for one key from a miss to its answer.

use std::marker::PhantomData;
use std::panic::resume_unwind;
use std::time::Duration;

use futures_util::future::{Either, select};

use crate::engine::EngineRef;
use crate::engine::claim::{Claim, PANICKED};
use crate::engine::read::Miss;
use crate::engine::remote::{consult, publish};
use crate::engine::seeker::{Means, Seeker, Step, Then};
use crate::engine::supervise::{self, Detached, Interrupted, Panic, Supervisor};
use crate::flight::signal::Waiter;
use crate::rt::executor;
use crate::types::error_rules::{CarriedError, ErrorRules};
use crate::types::outcome::{Cacheable, Cached, Loaded, Outcome};

/// What the front must do next. The front runs the body, because only it can name its type.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Call `finish`.
    Finish,
    /// Call `run` with the body.
    Run,
    /// Call `spawn` with a body that owns its arguments, and ask again.
    Spawn,
}

/// A call that is past the hit path. It never holds an `R` or an `E`, which need not be `Send`.
pub struct Call<'a, K: Cacheable, V: Cacheable, E, R> {
    seeker: Seeker<'a, K, V>,
    errors: ErrorRules<E>,
    state: State<'a, K, V>,
    /// Set once a runtime has dropped this call's detached load.
    abandoned: bool,
    returns: PhantomData<fn() -> R>,
}

enum State<'a, K: Cacheable, V: Cacheable> {
    Seeking,
    Waiting(Waiter<V>, Option<Duration>),
    Consulting(Claim<'a, K, V>, Means),
    Claimed(Claim<'a, K, V>, Next),
    Refreshing(Claim<'a, K, V>, Then<'a, K, V>, Means),
    Detached(Detached<Loaded<V, CarriedError>>),
    Answered(Cached<V>),
    Carried(Loaded<V, CarriedError>),
}

impl<'a, K: Cacheable, V: Cacheable> State<'a, K, V> {
    #[inline]
    fn after(step: Step<'a, K, V>, means: Means) -> Self {
        match step {
            Step::Done(cached) => Self::Answered(cached),
            Step::Wait(waiter, patience) => Self::Waiting(waiter, patience),
            Step::Consult(claim) => Self::Consulting(claim, means),
            Step::Background(claim, then) => Self::Refreshing(claim, then, means),
            Step::Load(claim) if means.detaches && claim.is_worth_detaching() => {
                Self::Claimed(claim, Next::Spawn)
            }
            Step::Load(claim) => Self::Claimed(claim, Next::Run),
        }
    }
}

/// An outcome on its way to the store.
type Publishing<'a, V> = futures_util::future::BoxFuture<'a, Vec<Option<V>>>;

impl<'a, K: Cacheable, V: Cacheable, E, R: Outcome<V, E>> Call<'a, K, V, E, R> {
    /// Goes on with a miss from `Engine::read`.
    #[inline(never)]
    pub fn new(
        engine: EngineRef<'a, K, V>,
        miss: Miss<K, V>,
        errors: ErrorRules<E>,
        tags: Vec<String>,
    ) -> Self {
        let seeker = Seeker::new(engine, miss, tags, R::OPTIONAL);
        Self { seeker, errors, state: State::Seeking, abandoned: false, returns: PhantomData }
    }

    /// The whole call, with a body that may borrow and so always runs here.
    pub async fn load<F: Future<Output = R>>(&mut self, body: impl FnOnce() -> F) -> R {
        match self.next(false).await {
            Next::Run => self.run(body).await,
            Next::Finish | Next::Spawn => self.finish(),
        }
    }

    /// [`Call::load`] for a sync body.
    pub fn load_blocking(&mut self, body: impl FnOnce() -> R) -> R {
        let Some(supervisor) = self.claim_blocking() else { return self.finish() };
        let ended = supervisor.run_blocking(body);
        self.ran(ended).unwrap_or_else(|publishing| Self::published(executor::block_on(publishing)))
    }

    #[inline(never)]
    fn claim_blocking(&mut self) -> Option<Supervisor> {
        let next = self.advance(false).unwrap_or_else(|| executor::block_on(self.next(false)));
        (next == Next::Run).then(|| self.begin())
    }

    /// Waits for other calls' loads until there is something for the front to do.
    /// `owns_arguments` is whether the front can answer [`Next::Spawn`].
    pub async fn next(&mut self, owns_arguments: bool) -> Next {
        loop {
            if let Some(next) = self.advance(owns_arguments) {
                return next;
            }
            self.state = match std::mem::replace(&mut self.state, State::Seeking) {
                State::Waiting(waiter, patience) => {
                    let timer = patience.map(executor::sleep);
                    wait(&mut self.seeker, waiter, timer)
                        .await
                        .map_or(State::Seeking, State::Answered)
                }
                State::Consulting(claim, means) => {
                    let step = consult(vec![claim], means).await.pop();
                    step.map_or(State::Seeking, |step| State::after(step, means))
                }
                State::Detached(task) => {
                    let loaded = task.join().await;
                    self.abandoned = loaded.is_none();
                    loaded.map_or(State::Seeking, State::Carried)
                }
                state => state,
            };
        }
    }

    /// The part of [`Call::next`] that does not wait.
    #[inline(never)]
    fn advance(&mut self, owns_arguments: bool) -> Option<Next> {
        if matches!(self.state, State::Seeking) {
            let means = Means::new(&self.seeker.engine, owns_arguments && !self.abandoned);
            self.state = State::after(self.seeker.step(means), means);
        }
        match self.state {
            State::Claimed(_, next) => Some(next),
            State::Refreshing(..) => Some(Next::Spawn),
            State::Answered(_) | State::Carried(_) => Some(Next::Finish),
            State::Seeking | State::Waiting(..) | State::Consulting(..) | State::Detached(_) => {
                None
            }
        }
    }

    /// Answers [`Next::Finish`].
    #[inline(never)]
    pub fn finish(&mut self) -> R {
        R::from_loaded(match std::mem::replace(&mut self.state, State::Seeking) {
            State::Answered(cached) => self.errors.restore(cached),
            State::Carried(loaded) => loaded.map_err(|error| self.errors.unpack(error)),
            _ => unreachable!("`finish` follows `Next::Finish`"),
        })
    }

    /// Answers [`Next::Run`].
    pub async fn run<F: Future<Output = R>>(&mut self, body: impl FnOnce() -> F) -> R {
        let publishing = {
            let ended = self.begin().run(body).await;
            match self.ran(ended) {
                Ok(outcome) => return outcome,
                Err(publishing) => publishing,
            }
        };
        Self::published(publishing.await)
    }

    #[inline(never)]
    fn ran(&mut self, ended: Result<R, Interrupted>) -> Result<R, Publishing<'a, V>> {
        let State::Claimed(claim, _) = std::mem::replace(&mut self.state, State::Seeking) else {
            unreachable!("{FOLLOWS_RUN}")
        };
        conclude(claim, ended, &self.errors)
            .map(|ended| R::from_loaded(ended.unwrap_or_else(|panic| resume_unwind(panic))))
    }

    fn published(mut values: Vec<Option<V>>) -> R {
        R::from_loaded(Ok(values.pop().flatten()))
    }

    /// Answers [`Next::Spawn`].
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        E: 'static,
        R: 'static,
    {
        self.spawn_boxed(Box::pin(body));
    }

    #[inline(never)]
    fn spawn_boxed(&mut self, body: executor::BoxFuture<R>)
    where
        E: 'static,
        R: 'static,
    {
        let (errors, realm) = (self.errors.clone(), &self.seeker.engine.realm);
        self.state = match std::mem::replace(&mut self.state, State::Seeking) {
            State::Claimed(mut claim, _) => {
                claim.open_span(true);
                let (load, task) = (claim.load, task(claim.into_static(), body, errors.clone()));
                State::Detached(Detached::spawn(
                    realm,
                    load,
                    Box::pin(async move { Ok(task.await?.map_err(|error| errors.pack(error))) }),
                ))
            }
            State::Refreshing(mut claim, then, means) => {
                claim.open_span(true);
                let claim = claim.into_static();
                supervise::spawn(
                    realm,
                    Box::pin(async move {
                        if claim.start() {
                            // The panic hook has reported any panic, and nobody waits for this task.
                            let _ = task(claim, body, errors).await;
                        }
                    }),
                );
                match then {
                    Then::Serve(old) => State::Answered(Cached::Value(old)),
                    Then::Wait(waiter, patience) => State::Waiting(waiter, Some(patience)),
                    Then::Consult(claim) => State::Consulting(claim, means),
                }
            }
            _ => unreachable!("`spawn` follows `Next::Spawn`"),
        };
    }

    #[inline(never)]
    fn begin(&mut self) -> Supervisor {
        let State::Claimed(claim, _) = &mut self.state else { unreachable!("{FOLLOWS_RUN}") };
        claim.open_span(false);
        claim.begin([])
    }
}

const FOLLOWS_RUN: &str = "a body runs only after `Next::Run`";

/// A load from its body to its end.
async fn task<K: Cacheable, V: Cacheable, E, R: Outcome<V, E>>(
    mut claim: Claim<'static, K, V>,
    body: executor::BoxFuture<R>,
    errors: ErrorRules<E>,
) -> Result<Loaded<V, E>, Panic> {
    let publishing = {
        let ended = claim.begin([]).run(|| body).await;
        match conclude(claim, ended, &errors) {
            Ok(ended) => return ended,
            Err(publishing) => publishing,
        }
    };
    Ok(Ok(publishing.await.pop().flatten()))
}

/// Settles a claim and returns what its caller gets, unless the store is to be told first.
fn conclude<'a, K: Cacheable, V: Cacheable, E, R: Outcome<V, E>>(
    claim: Claim<'a, K, V>,
    ended: Result<R, Interrupted>,
    errors: &ErrorRules<E>,
) -> Result<Result<Loaded<V, E>, Panic>, Publishing<'a, V>> {
    let loaded =
        match ended.map(R::into_loaded).map_err(|interrupted| interrupted.into_error(errors)) {
            Ok(Ok(value)) if claim.has_lease() => return Err(publish(vec![(claim, value)])),
            Ok(loaded) => loaded,
            Err(Ok(timeout)) => Err(timeout),
            Err(Err(panic)) => {
                claim.fail(PANICKED, &|| None);
                return Ok(Err(panic));
            }
        };
    Ok(Ok(claim.settle(&loaded, errors).map_or(loaded, |old| Ok(Some(old)))))
}

/// Waits for another call's load, at most until `timer` is ready.
pub(super) async fn wait<K: Cacheable, V: Cacheable>(
    seeker: &mut Seeker<'_, K, V>,
    waiter: Waiter<V>,
    timer: Option<impl Future + Unpin>,
) -> Option<Cached<V>> {
    let Some(timer) = timer else { return seeker.landed(&*waiter.await) };
    match select(waiter, timer).await {
        Either::Left((landing, _)) => seeker.landed(&landing),
        Either::Right(_) => seeker.gave_up(),
    }
}
