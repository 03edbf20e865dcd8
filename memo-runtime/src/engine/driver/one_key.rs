//! A call for one key, from its miss on.
//!
//! A plain miss is `begin` and `commit`, with no state on the heap. Everything else (waiting, a
//! refresh, the store, `detach`, tags) goes to a driver, as a set of one key.

use std::future::poll_fn;
use std::hint::cold_path;
use std::mem::ManuallyDrop;
use std::slice::from_mut;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use crate::engine::driver::Driver;
use crate::engine::load::claim::{Claim, Purpose};
use crate::engine::load::supervise::{
    Interrupted, PollBody, Running, poll_body, timeout_or_unwind,
};
use crate::engine::load::task::Body;
use crate::engine::read::Miss;
use crate::engine::request::step::Next;
use crate::engine::state::EngineRef;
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
    driver: ManuallyDrop<Option<Driving<'a>>>,
}

enum Driving<'a> {
    Idle(Box<Driver<'a>>),
    /// It comes back when there is something for the front to do.
    Advancing(BoxFuture<'a, (Box<Driver<'a>>, Next)>),
}

const FOLLOWS_RUN: &str = "a body runs only after `Next::Run`";
const HAS_DRIVER: &str = "a plain miss only runs its body, and a driver has said what is next";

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
            if let Some(ticket) = engine.begin(hash, key, load, optional) {
                let claim = Claim::new(engine, hash, Some(ticket), load, Purpose::Miss, optional);
                return Self {
                    claim: ManuallyDrop::new(Some(claim)),
                    driver: ManuallyDrop::default(),
                };
            }
        }
        cold_path();
        Self::with_driver(engine, miss, key.take(), tags, optional)
    }

    #[inline(never)]
    fn with_driver(
        engine: EngineRef<'a>,
        miss: Miss,
        key: Option<Key>,
        tags: Option<Vec<String>>,
        optional: bool,
    ) -> Self {
        let mut driver = Box::new(Driver::new(engine, false));
        driver.add(miss, key, tags.unwrap_or_default(), optional);
        Self {
            claim: ManuallyDrop::default(),
            driver: ManuallyDrop::new(Some(Driving::Idle(driver))),
        }
    }

    /// Waits for other calls' loads until there is something for the front to do.
    /// `owns_arguments` is whether the front can answer [`Next::Spawn`].
    #[inline]
    pub(crate) fn poll_next(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        if self.claim.is_some() {
            Poll::Ready(Next::Run)
        } else {
            self.poll_driver(owns_arguments, cx)
        }
    }

    #[inline(never)]
    fn poll_driver(&mut self, owns_arguments: bool, cx: &mut Context<'_>) -> Poll<Next> {
        let advancing = match self.driver.take().expect(HAS_DRIVER) {
            Driving::Advancing(advancing) => advancing,
            Driving::Idle(mut driver) => Box::pin(async move {
                let next = driver.advance(owns_arguments).await;
                (driver, next)
            }),
        };
        let Driving::Advancing(advancing) = self.driver.insert(Driving::Advancing(advancing))
        else {
            unreachable!("it has just been set")
        };
        let (mut driver, next) = ready!(advancing.as_mut().poll(cx));
        *self.claim = (next == Next::Run).then(|| driver.take_claim()).flatten();
        *self.driver = Some(Driving::Idle(driver));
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
    pub(crate) fn enter_unspawned(&mut self) -> Running {
        self.driver().enter_unspawned()
    }

    /// Polls an async body, and tells whether it has ended. If it has no outcome, `interrupted` says why.
    #[inline(never)]
    pub(crate) fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
        body: PollBody<'_>,
        interrupted: &mut Option<Interrupted>,
    ) -> bool {
        poll_body(from_mut(self.claim()), cx, body).map(|how| *interrupted = how).is_ready()
    }

    /// Returns the timeout of a body that has been dropped, or else goes on with its panic.
    #[cold]
    pub(crate) fn interrupted(&mut self, how: Option<Interrupted>) -> LoadTimeout {
        timeout_or_unwind(how, self.claim.as_mut_slice())
    }

    /// Commits a value or "not found", unless it is to go to [`UntypedCall::write_back`].
    #[inline(never)]
    pub(crate) fn try_commit(&mut self, value: Option<ErasedRef<'_>>) -> bool {
        let claim = self.claim();
        claim.fails_if_dropped = false;
        if let Some(value) = value.filter(|_| claim.commits_plainly()) {
            claim.commit_plainly(value, claim.read_stopwatch(false));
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
        self.claim().commit_error(error, true)
    }

    /// Tells the store of an outcome and commits it. It comes back as the answer.
    pub(crate) fn write_back(&mut self, value: Option<Erased>) {
        let claim = self.claim.take().expect(FOLLOWS_RUN);
        self.driver().write_back(claim, value);
    }

    /// Answers [`Next::Spawn`].
    pub(crate) fn spawn(&mut self, body: Box<dyn Body>) {
        self.driver().spawn(body);
    }

    /// Answers [`Next::Finish`].
    pub(crate) fn finish(&mut self) -> Answer {
        match self.driver().finish().map(|mut values| values.next().flatten()) {
            Ok(value) => Answer::Cached(value.map_or(Cached::Absent, Cached::Value)),
            Err(answer) => answer,
        }
    }

    #[inline(never)]
    fn drop_fields(&mut self) {
        (*self.claim, *self.driver) = (None, None);
    }

    #[inline]
    fn claim(&mut self) -> &mut Claim<'a> {
        self.claim.as_mut().expect(FOLLOWS_RUN)
    }

    fn driver(&mut self) -> &mut Driver<'a> {
        let Some(Driving::Idle(driver)) = &mut *self.driver else { unreachable!("{HAS_DRIVER}") };
        driver
    }
}

impl Drop for UntypedCall<'_> {
    /// The fields are dropped here and not by the compiler, which would put the code for that in
    /// each function that makes a call.
    #[inline(never)]
    fn drop(&mut self) {
        if self.driver.is_some() || !self.claim.as_ref().is_some_and(Claim::is_spent) {
            self.drop_fields();
        }
    }
}
