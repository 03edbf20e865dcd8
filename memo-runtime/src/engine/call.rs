//! Drives a call for one key from a miss to its answer.

use std::marker::PhantomData;
use std::panic::resume_unwind;
use std::time::Duration;

use futures_util::future::{Either, select};

use super::claim::Claim;
use super::seeker::{Means, Seeker, Step, Then};
use super::supervise::{Detached, Interrupted, Panic, supervise_blocking};
use super::{EngineRef, Miss};
use crate::error_rules::{CarriedError, ErrorRules};
use crate::executor;
use crate::flight::{LoadId, Waiter};
use crate::outcome::{Cacheable, Cached, Loaded, Outcome};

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
    Claimed(Claim<'a, K, V>),
    Refreshing(Claim<'a, K, V>, Then<V>),
    Detached(Detached<Loaded<V, CarriedError>>),
    Answered(Cached<V>),
    Carried(Loaded<V, CarriedError>),
}

impl<'a, K: Cacheable, V: Cacheable, E, R: Outcome<V, E>> Call<'a, K, V, E, R> {
    /// Goes on with a miss from [`Engine::read`](super::Engine::read).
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
        let Some(load) = self.claim_blocking() else { return self.finish() };
        let ended = supervise_blocking(load, body);
        self.ran(ended)
    }

    #[inline(never)]
    fn claim_blocking(&mut self) -> Option<LoadId> {
        let next = self.advance(false).unwrap_or_else(|| executor::block_on(self.next(false)));
        (next == Next::Run).then(|| self.claim().load)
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
        let mut next = Next::Run;
        if matches!(self.state, State::Seeking) {
            let means = Means::new(&self.seeker.engine, owns_arguments && !self.abandoned);
            self.state = match self.seeker.step(means) {
                Step::Done(cached) => State::Answered(cached),
                Step::Wait(waiter, patience) => State::Waiting(waiter, patience),
                Step::Background(claim, then) => State::Refreshing(claim, then),
                Step::Load(claim) => {
                    if means.detaches && claim.is_worth_detaching() {
                        next = Next::Spawn;
                    }
                    State::Claimed(claim)
                }
            };
        }
        match self.state {
            State::Claimed(_) => Some(next),
            State::Refreshing(..) => Some(Next::Spawn),
            State::Answered(_) | State::Carried(_) => Some(Next::Finish),
            State::Seeking | State::Waiting(..) | State::Detached(_) => None,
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
        let ended = self.claim().supervisor().run(body).await;
        self.ran(ended)
    }

    #[inline(never)]
    fn ran(&mut self, ended: Result<R, Interrupted>) -> R {
        let State::Claimed(claim) = std::mem::replace(&mut self.state, State::Seeking) else {
            unreachable!("{FOLLOWS_RUN}")
        };
        R::from_loaded(
            conclude(claim, ended, &self.errors).unwrap_or_else(|panic| resume_unwind(panic)),
        )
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
        let (claim, then) = match std::mem::replace(&mut self.state, State::Seeking) {
            State::Claimed(claim) => (claim.into_static(), None),
            State::Refreshing(claim, then) => (claim.into_static(), Some(then)),
            _ => unreachable!("`spawn` follows `Next::Spawn`"),
        };
        let errors = self.errors.clone();
        let load = claim.load;
        let Some(then) = then else {
            self.state = State::Detached(Detached::spawn(
                load,
                Box::pin(async move {
                    let ended = claim.supervisor().run(|| body).await;
                    Ok(conclude(claim, ended, &errors)?.map_err(|error| errors.pack(error)))
                }),
            ));
            return;
        };
        executor::spawn(Box::pin(async move {
            if claim.start() {
                let ended = claim.supervisor().run(|| body).await;
                // The panic hook has reported any panic, and nobody waits for this task.
                let _ = conclude(claim, ended, &errors);
            }
        }));
        self.state = match then {
            Then::Serve(old) => State::Answered(Cached::Value(old)),
            Then::Wait(waiter, patience) => State::Waiting(waiter, Some(patience)),
        };
    }

    fn claim(&self) -> &Claim<'a, K, V> {
        let State::Claimed(claim) = &self.state else { unreachable!("{FOLLOWS_RUN}") };
        claim
    }
}

const FOLLOWS_RUN: &str = "a body runs only after `Next::Run`";

/// Settles a claim, and returns what its caller gets.
fn conclude<K: Cacheable, V: Cacheable, E, R: Outcome<V, E>>(
    claim: Claim<'_, K, V>,
    ended: Result<R, Interrupted>,
    errors: &ErrorRules<E>,
) -> Result<Loaded<V, E>, Panic> {
    let loaded = match ended.map_err(|interrupted| interrupted.into_error(errors)) {
        Ok(returned) => returned.into_loaded(),
        Err(Ok(timeout)) => Err(timeout),
        Err(Err(panic)) => {
            claim.fail(&|| None);
            return Err(panic);
        }
    };
    Ok(claim.settle(&loaded, errors).map_or(loaded, |old| Ok(Some(old))))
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
