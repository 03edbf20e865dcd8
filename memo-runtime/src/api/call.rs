//! The part of a call that knows its types, and so is compiled for each function: the hit, the body,
//! and handing the outcome to the engine. All else belongs in the engine.
//!
//! What stays on the stack while a body runs is kept small, as a recursion multiplies it.

use std::marker::PhantomData;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};

use crate::engine::driver::one_key::UntypedCall;
use crate::engine::invalidate::Target;
use crate::engine::load::change::Change;
use crate::engine::load::supervise::{Interrupted, Running};
use crate::engine::load::task::{Body, Values};
use crate::engine::read::call_observer::Listeners;
use crate::engine::read::{Miss, Plain, Read};
use crate::engine::request::step::Next;
use crate::engine::state::{Engine, EngineRef};
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::AnyLookup;
use crate::types::erased_key::Key;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::{Answer, ErrorRules, Failed, LoadError};
use crate::types::key::Lookup;
use crate::types::outcome::{Cacheable, Loaded, Outcome};
use crate::types::time::Nanos;

/// Returns a cached outcome, or what the call needs to go on.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(crate) fn read<R: Outcome<V, E>, V: Cacheable, E>(
    engine: &Engine,
    key: &impl Lookup,
    errors: &impl Fn() -> ErrorRules<E>,
) -> Result<R, Miss> {
    match engine.plain_hit(key) {
        Plain::Hit(value) => Ok(R::from_loaded(Ok(Some(value)))),
        Plain::Absent(hash) => Err(Miss::absent(hash)),
        Plain::Undecided(hash) => read_in_full(engine, hash, key, None, errors),
    }
}

/// `listeners` are those of a batch, which has taken them for all its keys.
#[inline(never)]
pub(crate) fn read_in_full<R: Outcome<V, E>, V: Cacheable, E>(
    engine: &Engine,
    hash: u64,
    key: &dyn AnyLookup,
    listeners: Option<&Listeners>,
    errors: &impl Fn() -> ErrorRules<E>,
) -> Result<R, Miss> {
    let mut value = None;
    let mut take = |stored: ErasedRef<'_>| value = Some(V::clone(stored.downcast()));
    match engine.read(hash, key, R::OPTIONAL, listeners, &mut take) {
        Read::Hit => Ok(R::from_loaded(Ok(value))),
        Read::Error(error) => Ok(outcome(Answer::Cached(Cached::Error(error)), errors())),
        Read::Miss(miss) => Err(miss),
    }
}

/// Gives an answer its types back.
#[inline(never)]
pub(crate) fn outcome<R: Outcome<V, E>, V: Cacheable, E>(
    answer: Answer,
    rules: ErrorRules<E>,
) -> R {
    R::from_loaded(match rules.open(answer) {
        Ok(Some(value)) => Ok(Some(value.downcast())),
        Ok(None) => Ok(None),
        Err(error) => Err(error),
    })
}

/// What `set` makes of an outcome. It runs the user's closures.
pub(crate) fn change_for<R: Outcome<V, E>, V: Cacheable, E>(
    engine: &Engine,
    target: &Target,
    outcome: R,
    rules: &ErrorRules<E>,
    ttl: Option<Nanos>,
) -> Change {
    let loaded = outcome.into_loaded().map_err(|error| Failed { error, rules: rules.clone() });
    let change = match &loaded {
        Ok(value) => engine.change_for(Some(&target.key), value.as_ref().map(ErasedRef::new)),
        Err(failed) => engine.change_for_error(Some(&target.key), failed, R::OPTIONAL),
    };
    let change = match (ttl, &loaded) {
        (None, _) => change,
        (Some(ttl), Ok(Some(value))) => {
            engine.with_lifetime(change, &target.key, Some(ErasedRef::new(value)), ttl)
        }
        (Some(ttl), _) => engine.with_lifetime(change, &target.key, None, ttl),
    };
    // Before the return, which would leak the change if this panicked.
    drop(loaded);
    change
}

/// A call that is past the hit path. It never holds an `R` or an `E`, which need not be `Send`.
/// `X` makes the rules for errors, which only a failure needs.
pub struct Call<'a, R, V, X> {
    untyped: UntypedCall<'a>,
    errors: X,
    returns: PhantomData<fn() -> (R, V)>,
}

impl<'a, R: Outcome<V, E>, V: Cacheable, E, X: Fn() -> ErrorRules<E>> Call<'a, R, V, X> {
    #[inline]
    pub(crate) fn new(
        engine: EngineRef<'a>,
        miss: Miss,
        key: &impl Lookup,
        errors: X,
        tags: Option<Vec<String>>,
    ) -> Self {
        Self { untyped: begin(engine, miss, key, tags, R::OPTIONAL), errors, returns: PhantomData }
    }

    /// A call whose `when` is false.
    pub(crate) fn bypassing(engine: EngineRef<'a>, errors: X) -> Self {
        let miss = engine.bypass(Listeners::take());
        Self {
            untyped: UntypedCall::new(engine, miss, &mut None, None, R::OPTIONAL),
            errors,
            returns: PhantomData,
        }
    }

    /// Waits for other calls' loads until there is something for the front to do.
    /// `owns_arguments` is whether the front can answer [`Next::Spawn`].
    #[inline]
    pub fn next(&mut self, owns_arguments: bool) -> NextStep<'_, 'a> {
        NextStep { call: &mut self.untyped, owns_arguments }
    }

    /// Answers [`Next::Finish`].
    #[inline]
    pub fn finish(&mut self) -> R {
        outcome(self.untyped.finish(), (self.errors)())
    }

    /// Answers [`Next::Run`]. The body is dropped before its outcome is stored.
    #[inline]
    pub fn run<'c, F>(&'c mut self, body: Pin<&'c mut Option<F>>) -> Run<'c, Self, F> {
        Run { call: self, body }
    }

    /// Answers [`Next::Run`] with a body that the user's closure makes.
    pub(crate) async fn run_with<F: Future<Output = R>>(&mut self, body: impl FnOnce() -> F) -> R {
        let body = pin!({
            let _running = self.untyped.enter();
            Some(body())
        });
        self.run(body).await
    }

    /// The whole call, with a sync body.
    #[inline]
    pub fn load_blocking(&mut self, body: impl FnOnce() -> R) -> R {
        let mut running = self.untyped.enter_blocking();
        if running.is_none() {
            return self.finish();
        }
        self.commit_blocking(body(), &mut running)
    }

    #[inline]
    fn commit_blocking(&mut self, outcome: R, running: &mut Option<Running>) -> R {
        if let Some(outcome) = self.commit(outcome.into_loaded()) {
            return outcome;
        }
        *running = None;
        self.untyped.next_blocking();
        self.finish()
    }

    /// Returns what the caller gets, unless the store is to be told first.
    #[inline]
    fn commit(&mut self, loaded: Loaded<V, E>) -> Option<R> {
        let value = match loaded {
            Ok(value) => value,
            Err(error) => return Some(self.commit_error(error)),
        };
        #[expect(clippy::manual_map, reason = "`map` would be one more function for each type")]
        let borrowed = match &value {
            Some(value) => Some(ErasedRef::new(value)),
            None => None,
        };
        if self.untyped.try_commit(borrowed) {
            return Some(R::from_loaded(Ok(value)));
        }
        self.untyped.write_back(erase(value));
        None
    }

    #[inline(never)]
    fn commit_error(&mut self, error: E) -> R {
        match commit_error(&mut self.untyped, error, (self.errors)()) {
            Ok(old) => outcome(old, (self.errors)()),
            Err(error) => R::from_loaded(Err(error)),
        }
    }

    /// Answers [`Next::Spawn`].
    #[inline]
    pub fn spawn(&mut self, body: impl Future<Output = R> + Send + 'static)
    where
        E: 'static,
        R: 'static,
    {
        self.untyped.spawn(task(body, (self.errors)(), one_value));
    }

    /// Answers [`Next::Spawn`] with a body that the user's closure makes.
    pub(crate) fn spawn_with<F>(&mut self, body: impl FnOnce() -> F)
    where
        F: Future<Output = R> + Send + 'static,
        E: 'static,
        R: 'static,
    {
        let running = self.untyped.enter_unspawned();
        let body = body();
        drop(running);
        self.spawn(body);
    }
}

/// Depends on the key's type alone, which many functions share.
#[inline(never)]
fn begin<'a>(
    engine: EngineRef<'a>,
    miss: Miss,
    key: &impl Lookup,
    tags: Option<Vec<String>>,
    optional: bool,
) -> UntypedCall<'a> {
    let key = &mut Some(Key::of(key));
    UntypedCall::new(engine, miss, key, tags, optional)
}

/// Returns an old value to serve, or else the error. Depends on the error's type alone.
#[inline(never)]
fn commit_error<E>(
    call: &mut UntypedCall<'_>,
    error: E,
    rules: ErrorRules<E>,
) -> Result<Answer, E> {
    let failed = Failed { error, rules };
    call.commit_error(&failed).map(|old| Answer::Cached(Cached::Value(old))).ok_or(failed.error)
}

#[inline(never)]
#[expect(clippy::manual_map, reason = "`map` would be one more function for each type")]
pub(crate) fn erase<V: Cacheable>(value: Option<V>) -> Option<Erased> {
    match value {
        Some(value) => Some(Erased::new(value)),
        None => None,
    }
}

fn one_value<R: Outcome<V, E>, V: Cacheable, E>(outcome: R) -> Result<Values, E> {
    match outcome.into_loaded() {
        Ok(value) => Ok(list_of(erase(value))),
        Err(error) => Err(error),
    }
}

#[inline(never)]
fn list_of(value: Option<Erased>) -> Values {
    vec![value]
}

/// The future of [`Call::next`].
pub struct NextStep<'c, 'a> {
    call: &'c mut UntypedCall<'a>,
    owns_arguments: bool,
}

impl Future for NextStep<'_, '_> {
    type Output = Next;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Next> {
        let this = self.get_mut();
        this.call.poll_next(this.owns_arguments, cx)
    }
}

/// The future of [`Call::run`].
pub struct Run<'c, C, F> {
    call: &'c mut C,
    body: Pin<&'c mut Option<F>>,
}

impl<R, V, E, X, F> Future for Run<'_, Call<'_, R, V, X>, F>
where
    R: Outcome<V, E>,
    V: Cacheable,
    X: Fn() -> ErrorRules<E>,
    F: Future<Output = R>,
{
    type Output = R;

    #[inline(never)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<R> {
        let this = self.get_mut();
        if this.body.is_none() {
            return this.poll_written(cx);
        }
        let mut running = Some(this.call.untyped.enter());
        let (mut outcome, mut interrupted) = (None, None);
        let mut poll = |cx: &mut Context<'_>| poll_into(&mut this.body, &mut outcome, cx);
        if !this.call.untyped.poll_body(cx, &mut poll, &mut interrupted) {
            return Poll::Pending;
        }
        this.end(&mut outcome, &mut interrupted, &mut running, cx)
    }
}

/// These are apart from `poll`, whose frame stays on the stack while the body runs.
impl<R, V, E, X, F> Run<'_, Call<'_, R, V, X>, F>
where
    R: Outcome<V, E>,
    V: Cacheable,
    X: Fn() -> ErrorRules<E>,
{
    /// Commits a body that has ended, with its outcome unless it was interrupted.
    #[inline]
    fn end(
        &mut self,
        outcome: &mut Option<R>,
        interrupted: &mut Option<Interrupted>,
        running: &mut Option<Running>,
        cx: &mut Context<'_>,
    ) -> Poll<R> {
        self.body.set(None);
        let Self { call, .. } = self;
        let loaded = match outcome.take() {
            Some(outcome) => outcome.into_loaded(),
            None => Err((call.errors)().timed_out(call.untyped.interrupted(interrupted.take()))),
        };
        if let Some(outcome) = call.commit(loaded) {
            return Poll::Ready(outcome);
        }
        *running = None;
        self.poll_written(cx)
    }

    #[inline]
    fn poll_written(&mut self, cx: &mut Context<'_>) -> Poll<R> {
        match self.call.untyped.poll_next(false, cx) {
            Poll::Ready(_) => Poll::Ready(self.call.finish()),
            Poll::Pending => Poll::Pending,
        }
    }
}

/// Polls a body, and tells whether it has left its outcome.
#[inline(always)]
pub(crate) fn poll_into<F: Future>(
    body: &mut Pin<&mut Option<F>>,
    outcome: &mut Option<F::Output>,
    cx: &mut Context<'_>,
) -> bool {
    let Some(body) = body.as_mut().as_pin_mut() else { return false };
    let Poll::Ready(ready) = body.poll(cx) else { return false };
    *outcome = Some(ready);
    true
}

/// A body for the engine to spawn. `split` takes its outcome apart into a value for each key.
#[inline(never)]
pub(crate) fn task<F: Future + Send + 'static, E: 'static>(
    body: F,
    rules: ErrorRules<E>,
    split: impl FnMut(F::Output) -> Result<Values, E> + Send + 'static,
) -> Box<dyn Body> {
    Box::new(Task { body: Box::pin(body), rules, split })
}

struct Task<F, E, S> {
    body: Pin<Box<F>>,
    rules: ErrorRules<E>,
    split: S,
}

impl<F, E: 'static, S> Body for Task<F, E, S>
where
    F: Future + Send,
    S: FnMut(F::Output) -> Result<Values, E> + Send,
{
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Values, Box<dyn LoadError>>> {
        let Poll::Ready(outcome) = self.body.as_mut().poll(cx) else { return Poll::Pending };
        Poll::Ready(self.rules.attach((self.split)(outcome)))
    }

    fn timed_out(&self, timeout: LoadTimeout) -> Box<dyn LoadError> {
        self.rules.attach_to_timeout(timeout)
    }
}
