//! Runs of a body whose outcomes the engine owns: tasks, and the runs of a batch.

use std::future::{poll_fn, ready};
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{Abortable, BoxFuture};
use tokio::sync::oneshot;

use crate::engine::claim::Claim;
use crate::engine::refreshes::Pass;
use crate::engine::state::Engine;
use crate::engine::store_tier::publish::publish;
use crate::engine::supervise::{Interrupted, Panic, begin_all};
use crate::flight::cycles::Dependency;
use crate::rt::pending::Work;
use crate::types::erased::Erased;
use crate::types::error::LoadTimeout;
use crate::types::error_rules::{CarriedError, LoadError};

/// A value or "not found" for each key of a run, in the order of their claims.
pub(crate) type Values = Vec<Option<Erased>>;

/// A body that owns its arguments.
pub(crate) trait Body: Send {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<Values, Box<dyn LoadError>>>;
    /// The error that a timeout stands for.
    fn timed_out(&self, timeout: LoadTimeout) -> Box<dyn LoadError>;
}

/// Whose error a run's error is.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Blame {
    /// The one key's, so it may be cached.
    Key,
    /// A batch's, whose first so many keys are its caller's own.
    Batch(usize),
}

/// Commits the claims of one run, or has them committed once the store has been told. A failed
/// run gives `None`, unless each of its caller's keys has an old value to fall back on.
pub(super) fn commit_all<'a>(
    mut claims: Vec<Claim<'a>>,
    outcome: Result<Values, &dyn LoadError>,
    blame: Blame,
) -> Option<BoxFuture<'a, Values>> {
    let values = match outcome {
        Ok(values) if claims.iter().any(Claim::has_lease) => {
            return Some(publish(claims.into_iter().zip(values).collect()));
        }
        Ok(values) => {
            // The claims of a run began together.
            let ended = claims[0].read_stopwatch(false);
            let is_batch = claims.len() > 1;
            claims[0].engine.memory.prefetch_shards(claims.len());
            claims.iter().skip(1).for_each(Claim::prefetch);
            for (claim, value) in claims.iter_mut().zip(&values) {
                claim.fails_if_dropped = false;
                match value.as_ref().map(Erased::as_ref) {
                    Some(value) if claim.commits_plainly() => {
                        claim.commit_plainly(value, ended, is_batch)
                    }
                    value => claim.commit(value),
                }
            }
            values
        }
        Err(error) => {
            let fall_back = |claim: &mut Claim<'_>| {
                claim.fails_if_dropped = false;
                if blame == Blame::Key { claim.commit_error(error) } else { claim.fail(error) }
            };
            let old: Values = claims.iter_mut().map(fall_back).collect();
            let own = if let Blame::Batch(own) = blame { own } else { 1 };
            Some(old).filter(|old| old[..own].iter().all(Option::is_some))?
        }
    };
    Some(ready(values).boxed())
}

/// How a task ends. An error is kept only if there is a caller to take it.
type Ending = Result<Result<Values, Option<CarriedError>>, Panic>;

/// A run from its body to its end.
async fn run(
    mut claims: Vec<Claim<'static>>,
    mut body: Box<dyn Body>,
    blame: Blame,
    has_caller: bool,
) -> Ending {
    begin_all(&mut claims, false);
    let committing = {
        let (ended, outcome) = poll_fn(|cx| {
            let (_running, mut outcome) = (claims[0].enter(), None);
            let mut poll =
                |cx: &mut Context<'_>| body.poll(cx).map(|ready| outcome = Some(ready)).is_ready();
            claims[0].poll_body(cx, &mut poll).map(|ended| (ended, outcome))
        })
        .await;
        let _running = claims[0].enter();
        let outcome = match ended {
            None => Ok(outcome.expect("the body has ended")),
            Some(Interrupted::TimedOut(timeout)) => Ok(Err(body.timed_out(timeout))),
            Some(Interrupted::Panicked(panic)) => Err(panic),
        };
        // Before the claims end, so that no later load overlaps with it.
        drop(body);
        match outcome.inspect_err(|_| claims.iter_mut().for_each(Claim::fail_in_panic))? {
            Ok(values) => commit_all(claims, Ok(values), blame).ok_or(None),
            Err(error) => commit_all(claims, Err(&*error), blame)
                .ok_or_else(|| has_caller.then(|| error.carry())),
        }
    };
    Ok(match committing {
        Ok(values) => Ok(values.await),
        Err(error) => Err(error),
    })
}

fn into_static(mut claims: Vec<Claim<'_>>) -> Vec<Claim<'static>> {
    claims[0].open_span(true);
    claims.into_iter().map(Claim::into_static).collect()
}

/// Runs a refresh as a task that nobody but a shutdown waits for.
pub(super) fn spawn_refresh(claims: Vec<Claim<'_>>, body: Box<dyn Body>, blame: Blame) {
    let mut claims = into_static(claims);
    let (engine, pass) = (claims[0].engine.clone(), claims[0].extra().pass.clone());
    let pass = pass.expect("a refresh has a pass");
    let mut unfinished =
        Unfinished { hashes: claims.iter().map(|claim| claim.hash).collect(), pass };
    let task = async move {
        // A batch's list is fixed, so if one key was taken over, later hits refresh the rest.
        if let Some(abort) = unfinished.pass.start(claims.len(), claims[0].engine.now())
            && claims.iter().all(Claim::start_queued)
        {
            let run = Abortable::new(run(claims, body, blame, false), abort);
            // The panic hook has reported any panic.
            if run.await.is_ok() {
                unfinished.pass.has_ended_by_itself();
            }
        }
        unfinished.finish();
    };
    engine.spawn(Box::pin(task));
}

/// Notices that a refresh's task was dropped by its runtime.
struct Unfinished {
    hashes: Vec<u64>,
    pass: Arc<Pass>,
}

impl Unfinished {
    fn finish(&mut self) {
        self.hashes.clear();
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.pass.is_lost(&self.hashes);
    }
}

impl Engine {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.context.spawn(Work::Load, self.config.carried.wrap(task));
    }
}

/// The caller's end of a load that runs as a task.
pub(super) struct Detached {
    ending: oneshot::Receiver<Ending>,
    /// Lets a body that comes round to its caller's key see that it would wait for itself.
    _dependency: Option<Dependency>,
}

impl Detached {
    pub(super) fn spawn(claims: Vec<Claim<'_>>, body: Box<dyn Body>, blame: Blame) -> Self {
        let (claims, (sender, ending)) = (into_static(claims), oneshot::channel());
        let detached = Self { ending, _dependency: Dependency::on(claims[0].load) };
        let engine = claims[0].engine.clone();
        engine.recursions.adopt(engine.address_in_memory(), claims[0].load);
        let task = async move { drop(sender.send(run(claims, body, blame, true).await)) };
        engine.spawn(Box::pin(task));
        detached
    }
}

impl Future for Detached {
    /// `None` if its runtime dropped it. Its panic goes on in whoever polls this.
    type Output = Option<Result<Values, CarriedError>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.ending.poll_unpin(cx).map(|ending| {
            let ending = ending.ok()?.unwrap_or_else(|panic| resume_unwind(panic));
            Some(ending.map_err(|error| error.expect("the task has a caller")))
        })
    }
}
