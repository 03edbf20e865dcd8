//! Runs of a body whose outcomes the engine owns: tasks, and the runs of a batch.

use std::future::poll_fn;
use std::panic::resume_unwind;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::{Abortable, BoxFuture, OptionFuture};
use tokio::sync::oneshot;

use crate::engine::load::claim::Claim;
use crate::engine::load::supervise::{Interrupted, Panic, begin_all, poll_body};
use crate::engine::load::write_back::write_back;
use crate::engine::state::Engine;
use crate::engine::state::refreshes::RefreshPermit;
use crate::flight::cycles::Dependency;
use crate::rt::liveness::Liveness;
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

/// Makes a body, given the keys that have joined its run since it was spawned.
pub(crate) type Unlisted = Box<dyn FnOnce(Vec<Erased>) -> Box<dyn Body> + Send>;

/// Whose error a run's error is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Blame {
    /// The one key's, so it may be cached.
    Key,
    /// A batch's, whose first so many keys are its caller's own.
    Batch(usize),
}

/// What has come of a run.
pub(crate) enum Committed<'a> {
    Now(Values),
    /// Its claims are committed once the store has been told.
    Later(BoxFuture<'a, Values>),
    /// It has failed, and not each of its caller's keys has an old value to fall back on.
    Failed,
}

/// Commits the claims of one run.
pub(crate) fn commit_all<'a>(
    mut claims: Vec<Claim<'a>>,
    outcome: Result<Values, &dyn LoadError>,
    blame: Blame,
) -> Committed<'a> {
    match outcome {
        Ok(values) if claims.iter().any(Claim::has_lease) => {
            Committed::Later(write_back(claims.into_iter().zip(values).collect()))
        }
        Ok(values) => {
            // The claims of a run began together.
            let ended = claims[0].read_stopwatch(false);
            for (claim, value) in claims.iter_mut().zip(&values) {
                claim.fails_if_dropped = false;
                match value.as_ref().map(Erased::as_ref) {
                    Some(value) if claim.commits_plainly() => claim.commit_plainly(value, ended),
                    value => claim.commit(value),
                }
            }
            Committed::Now(values)
        }
        Err(error) => {
            let fall_back = |claim: &mut Claim<'_>| claim.commit_error(error, blame == Blame::Key);
            let old: Values = claims.iter_mut().map(fall_back).collect();
            let own = if let Blame::Batch(own) = blame { own } else { 1 };
            if old[..own].iter().all(Option::is_some) {
                Committed::Now(old)
            } else {
                Committed::Failed
            }
        }
    }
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
    let liveness = claims[0].liveness.clone().expect("a task has one");
    claims[0].permits().for_each(|permit| permit.follow(&liveness));
    let committing = {
        let (ended, outcome) = poll_fn(|cx| {
            let (_running, mut outcome) = (claims[0].enter(), None);
            let mut poll =
                |cx: &mut Context<'_>| body.poll(cx).map(|ready| outcome = Some(ready)).is_ready();
            poll_body(&mut claims, cx, &mut poll).map(|ended| (ended, outcome))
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
        let outcome = outcome.inspect_err(|_| claims.iter_mut().for_each(Claim::fail_in_panic))?;
        let (values, error) =
            outcome.map_or_else(|error| (None, Some(error)), |ok| (Some(ok), None));
        match commit_all(
            claims,
            error.as_deref().map_or_else(|| Ok(values.unwrap_or_default()), Err),
            blame,
        ) {
            Committed::Now(values) => return Ok(Ok(values)),
            Committed::Failed => {
                return Ok(Err(error.filter(|_| has_caller).map(|own| own.carry())));
            }
            Committed::Later(values) => values,
        }
    };
    Ok(Ok(liveness.track(committing).await))
}

/// Readies claims for a task, which is polled whether or not its caller is.
fn into_task(mut claims: Vec<Claim<'_>>, liveness: &Arc<Liveness>) -> Vec<Claim<'static>> {
    claims[0].open_span(true);
    claims.iter_mut().for_each(|claim| claim.follow(liveness));
    claims.into_iter().map(Claim::into_static).collect()
}

/// A task's liveness, and its wait for the claims that other calls leave with it, each with its key in
/// the map that the body returns.
pub(crate) type Gathered = (Arc<Liveness>, BoxFuture<'static, Vec<(Erased, Claim<'static>)>>);

/// Runs a refresh as a task that nobody but a shutdown waits for.
pub(crate) fn spawn_refresh(
    claims: Vec<Claim<'_>>,
    body: Unlisted,
    blame: Blame,
    more: Option<Gathered>,
) {
    let (liveness, more) = more.unzip();
    let mut claims = into_task(claims, &liveness.unwrap_or_else(Liveness::of_task));
    let (engine, refresh_permit) =
        (claims[0].engine.clone(), claims[0].extra().refresh_permit.clone());
    let refresh_permit = refresh_permit.expect("a refresh has a permit");
    let mut unfinished =
        Unfinished { hashes: claims.iter().map(|claim| claim.hash).collect(), refresh_permit };
    let task = async move {
        let (mut more, refresh_permit) =
            (OptionFuture::from(more).await.unwrap_or_default(), &unfinished.refresh_permit);
        // The list of the caller's keys is fixed, so if one was taken over, later hits refresh the rest.
        if let Some(abort) = refresh_permit.start(claims.len() + more.len(), claims[0].engine.now())
            && claims.iter().all(Claim::start_queued)
        {
            more.retain(|(_, claim)| claim.start_queued());
            let (ids, more): (Vec<_>, Vec<_>) = more.into_iter().unzip();
            claims.extend(more);
            claims[1..]
                .iter_mut()
                .for_each(|claim| claim.extra().refresh_permit = Some(Arc::clone(refresh_permit)));
            claims[0].extra().permit = refresh_permit.take_permit();
            let run = Abortable::new(run(claims, body(ids), blame, false), abort);
            // The panic hook has reported any panic.
            if run.await.is_ok() {
                refresh_permit.has_ended_by_itself();
            }
        }
        unfinished.finish();
    };
    engine.spawn(Box::pin(task));
}

/// Notices that a refresh's task was dropped by its runtime.
struct Unfinished {
    hashes: Vec<u64>,
    refresh_permit: Arc<RefreshPermit>,
}

impl Unfinished {
    fn finish(&mut self) {
        self.hashes.clear();
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        self.refresh_permit.is_lost(&self.hashes);
    }
}

impl Engine {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.context.spawn(Work::Load, self.config.carried.wrap(task));
    }
}

/// The caller's end of a load that runs as a task.
pub(crate) struct Detached {
    ending: oneshot::Receiver<Ending>,
    /// Lets a body that comes round to its caller's key see that it would wait for itself.
    _dependency: Option<Dependency>,
}

impl Detached {
    pub(crate) fn spawn(claims: Vec<Claim<'_>>, body: Box<dyn Body>, blame: Blame) -> Self {
        let (claims, (sender, ending)) =
            (into_task(claims, &Liveness::of_task()), oneshot::channel());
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
