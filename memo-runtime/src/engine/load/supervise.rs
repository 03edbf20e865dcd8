//! Watches over a body: it is timed, traced, seen by the check for circles, and within its limit.

use std::any::Any;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::task::{Context, Poll};

use crate::context::events::span::{EnteredSpan, LoadSpan};
use crate::engine::load::claim::{Claim, Extra, Purpose};
use crate::engine::load::follow::begin_following;
use crate::engine::load::stopwatch::Stopwatch;
use crate::engine::read::call_observer::{Listeners, Listening};
use crate::flight::cycles::Inside;
use crate::rt::liveness::FirstPoll;
use crate::rt::timer;
use crate::types::error::LoadTimeout;

pub(crate) type Panic = Box<dyn Any + Send>;

/// Polls a body, and tells whether it has ended. Its outcome stays with whoever knows the type.
pub(crate) type PollBody<'b> = &'b mut dyn FnMut(&mut Context<'_>) -> bool;

/// Why a body gave no outcome.
pub(crate) enum Interrupted {
    TimedOut(LoadTimeout),
    Panicked(Panic),
}

/// Returns the timeout of a body that gave no outcome, or else fails its claims and goes on with
/// its panic.
#[cold]
pub(crate) fn timeout_or_unwind(how: Option<Interrupted>, claims: &mut [Claim<'_>]) -> LoadTimeout {
    match how.expect("a body without an outcome was interrupted") {
        Interrupted::TimedOut(timeout) => {
            let extras = claims.iter_mut().filter_map(|claim| claim.extra.as_mut());
            extras.for_each(|extra| extra.is_cut_short = extra.time_left.is_some());
            timeout
        }
        Interrupted::Panicked(panic) => {
            claims.iter_mut().for_each(Claim::fail_in_panic);
            resume_unwind(panic)
        }
    }
}

/// Until this is dropped, what the thread does is a part of a load.
pub(crate) struct Running {
    /// It is dropped out of line, which keeps the end of a plain load short.
    rare: ManuallyDrop<Option<Box<Surroundings>>>,
    _inside: Inside,
}

type Surroundings = (Option<Box<EnteredSpan>>, Listening);

impl Drop for Running {
    #[inline]
    fn drop(&mut self) {
        if self.rare.is_some() {
            self.leave();
        }
    }
}

impl Running {
    #[cold]
    #[inline(never)]
    fn leave(&mut self) {
        *self.rare = None;
    }
}

impl Extra {
    /// What the body calls is no concern of those who listen around it.
    #[inline(never)]
    fn enter(&self) -> Box<Surroundings> {
        let read_set = self.late.as_ref().and_then(|late| late.read_set.clone());
        Box::new((
            self.span.as_ref().map(LoadSpan::entered),
            Listeners { read_set, explained: None }.listen(),
        ))
    }
}

impl Claim<'_> {
    /// Opens the load's span, which must be done where the call is: a task has no caller.
    #[inline(always)]
    pub(crate) fn open_span(&mut self, is_spawned: bool) {
        if is_spawned || self.engine.config.reporter.has_spans() {
            self.open_wanted_span(is_spawned);
        }
    }

    #[inline(never)]
    fn open_wanted_span(&mut self, is_spawned: bool) {
        let refresh = self.purpose != Purpose::Miss;
        let in_background = is_spawned && self.purpose == Purpose::Refresh;
        if self.is_shared()
            && let Some(span) =
                self.engine.config.reporter.span(self.hash, refresh, is_spawned, in_background)
        {
            self.extra().span = Some(span);
        }
    }

    #[inline]
    pub(crate) fn has_begun(&self) -> bool {
        self.stopwatch != Stopwatch::Stopped
    }

    /// Starts the clock, and for an async body its time limit. A sync one cannot be interrupted,
    /// and ends only by returning or with a panic.
    #[inline(always)]
    pub(crate) fn begin(&mut self, is_blocking: bool) {
        let engine = &*self.engine;
        let is_observed = engine.config.reporter.is_observed();
        (self.stopwatch, self.began) = Stopwatch::start(&engine.context.clock, is_observed);
        self.fails_if_dropped = is_blocking;
        if engine.watches_bodies {
            self.begin_watching(is_blocking);
        }
    }

    #[inline(never)]
    fn begin_watching(&mut self, is_blocking: bool) {
        if let Some(limit) = self.engine.config.load_timeout.filter(|_| !is_blocking) {
            let extra = self.extra();
            extra.timer = Some(timer::sleep(extra.time_left.unwrap_or(limit)));
        }
        begin_following(std::slice::from_mut(self));
    }

    #[inline(always)]
    pub(crate) fn enter(&self) -> Running {
        Running {
            rare: ManuallyDrop::new(self.extra.as_deref().map(Extra::enter)),
            _inside: self.load.enter_in(self.engine.address_in_memory()),
        }
    }

    /// Is ready when the body has run out of time.
    fn poll_timer(&mut self, cx: &mut Context<'_>) -> Poll<Option<Interrupted>> {
        let timer = self.extra.as_mut().and_then(|extra| extra.timer.as_mut());
        let Some((timer, limit)) = timer.zip(self.engine.config.load_timeout) else {
            return Poll::Pending;
        };
        timer.as_mut().poll(cx).map(|()| Some(Interrupted::TimedOut(LoadTimeout { limit })))
    }
}

/// Polls an async body, for the claims of its run. The caller must have entered the load.
#[inline]
pub(crate) fn poll_body(
    claims: &mut [Claim<'_>],
    cx: &mut Context<'_>,
    body: PollBody<'_>,
) -> Poll<Option<Interrupted>> {
    if claims[0].liveness.is_some() {
        return poll_again(claims, cx, body);
    }
    let first = FirstPoll::begin();
    let polled = poll_once(&mut claims[0], &mut first.context(), body);
    if polled.is_ready() {
        first.ready();
    } else {
        fall_asleep(claims, first, cx);
    }
    polled
}

/// The body's later polls go through the liveness of its first.
#[inline(never)]
#[expect(clippy::boxed_local, reason = "it is handed out in a box")]
fn fall_asleep(claims: &mut [Claim<'_>], first: Box<FirstPoll>, cx: &Context<'_>) {
    claims.iter_mut().for_each(|claim| claim.follow(&first.liveness));
    first.liveness.fall_asleep(cx);
}

/// A body that has lost its permit waits until it has one again.
#[inline(never)]
fn poll_again(
    claims: &mut [Claim<'_>],
    cx: &mut Context<'_>,
    body: PollBody<'_>,
) -> Poll<Option<Interrupted>> {
    let claim = &mut claims[0];
    let liveness = claim.liveness.clone().expect("it has slept");
    liveness.poll(cx, |cx| {
        let is_held =
            claim.permits().all(|own| own.poll_held(&liveness, Some(claim.load), cx).is_ready());
        if is_held { poll_once(claim, cx, body) } else { claim.poll_timer(cx) }
    })
}

#[inline(always)]
fn poll_once(
    claim: &mut Claim<'_>,
    cx: &mut Context<'_>,
    body: PollBody<'_>,
) -> Poll<Option<Interrupted>> {
    match catch_unwind(AssertUnwindSafe(|| body(cx))) {
        Ok(true) => Poll::Ready(None),
        Ok(false) => claim.poll_timer(cx),
        Err(panic) => Poll::Ready(Some(Interrupted::Panicked(panic))),
    }
}

/// [`Claim::begin`] for the keys of one run of a body. The first claim stands for them all.
pub(crate) fn begin_all(claims: &mut [Claim<'_>], is_blocking: bool) {
    begin_following(claims);
    let (first, others) = claims.split_first_mut().expect("a run has a key");
    first.begin(is_blocking);
    let span = first.extra.as_ref().and_then(|extra| extra.span.as_ref());
    for other in others {
        (other.stopwatch, other.began) = (first.stopwatch, first.began);
        other.fails_if_dropped = is_blocking;
        if let Some(span) = span {
            other.extra().span = Some(span.clone());
        }
    }
}
