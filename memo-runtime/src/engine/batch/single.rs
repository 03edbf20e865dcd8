//! A batch whose only miss is a plain one, in a cache with `gather`.
//!
//! If a host is waiting, the call orders its key there (see `flight/orders.rs`). If it cannot, or
//! gets no answer that way, it goes on in rounds.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use crate::context::events::reporter::is_observing;
use crate::engine::batch::gather::Wanted;
use crate::engine::batch::rounds::Rounds;
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::state::{Engine, EngineRef};
use crate::engine::wait::WaitLimit;
use crate::flight::cycles::LoadId;
use crate::flight::group::Group;
use crate::flight::orders::Order;
use crate::flight::patience::Suspect;
use crate::flight::replies::Receipt;
use crate::flight::signal::Completion;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error::LoadTimeout;

/// The key that has missed. Its number is 0.
pub(super) struct Single {
    pub(super) hash: u64,
    pub(super) key: Key,
}

/// A call that waits for the reply to its order.
pub(super) struct Ordered<'a> {
    key: Key,
    /// Its key in the map that the body returns.
    id: Erased,
    /// Made only for a call that has more to do than to take the reply to its own order.
    request: Option<Box<Request<'a>>>,
    interest: Interest<'a>,
    limit: WaitLimit,
}

/// How the wait for a reply has ended.
pub(super) enum Waited {
    Answered(Cached),
    Unanswered(Option<LoadTimeout>),
}

/// Dropping it tells the key's flight what a waiter would have told it.
struct Interest<'a> {
    engine: EngineRef<'a>,
    hash: u64,
    receipt: Receipt,
    /// Whether the host's run may still be going on.
    may_be_running: bool,
    is_over: bool,
}

impl Single {
    /// Orders the key from the group's host. If it cannot, the call goes on in the rounds that it returns.
    pub(super) fn order<'a>(
        self,
        engine: &EngineRef<'a>,
        group: Group,
        id: Erased,
    ) -> Result<Ordered<'a>, Box<Rounds<'a>>> {
        let (hash, mut group) = (self.hash, Some(group));
        let ordered = self.may_order(engine).then(|| {
            let order = Order { hash, key: Some(self.key.clone()), id: id.clone() };
            let suspect = Suspect { is_given_up: true, ..Suspect::default() };
            let limit = engine.config.patience.limit(suspect);
            engine.gatherings.order(&mut group, order, &engine.context.clock, limit)
        });
        let Some((receipt, is_first)) = ordered.flatten() else {
            let wanted = Wanted { id: Some(id), ..self.into_wanted(engine) };
            return Err(Rounds::after_order(wanted, group, WaitLimit::default(), None));
        };
        let engine = engine.clone();
        let interest = Interest { engine, hash, receipt, may_be_running: true, is_over: false };
        let mut ordered =
            Ordered { key: self.key, id, request: None, interest, limit: WaitLimit::default() };
        if !is_first {
            ordered.request().count_coalesced();
        }
        Ok(ordered)
    }

    /// Whether another call may claim and load the key in this one's place.
    fn may_order(&self, engine: &Engine) -> bool {
        // The wait of any of these might never end, and so has to be recorded or cut short.
        let may_wait =
            !LoadId::is_inside_any() && !is_observing() && !executor::blocks_pool_worker();
        let is_in_flight = || {
            let mut shard = engine.memory.lock_to_look(self.hash);
            shard.extra().flights.find(self.hash, |stored| self.key.matches(stored)).is_some()
        };
        may_wait && !engine.is_bypassed() && !is_in_flight()
    }

    pub(super) fn into_wanted<'a>(self, engine: &EngineRef<'a>) -> Wanted<'a> {
        Wanted { number: 0, request: plain_request(engine, self.hash, self.key), id: None }
    }
}

impl<'a> Ordered<'a> {
    /// Waits for the host's run.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Waited> {
        let interest = &mut self.interest;
        let Poll::Ready(reply) = interest.receipt.poll_reply(cx) else {
            let timeout = ready!(self.limit.poll(&interest.engine, cx));
            return Poll::Ready(Waited::Unanswered(Some(timeout)));
        };
        interest.is_over = true;
        interest.may_be_running = matches!(reply, Some(Completion::Cancelled));
        let cached = reply.and_then(|ended| match ended {
            Completion::Done(cached) => Some(cached),
            other => self.request().after_order(&other),
        });
        Poll::Ready(cached.map_or(Waited::Unanswered(None), Waited::Answered))
    }

    /// Has the call go on without an answer from the host.
    pub(super) fn into_rounds(self, timeout: Option<LoadTimeout>) -> Box<Rounds<'a>> {
        let Self { key, id, request, interest, limit } = self;
        let new = || plain_request(&interest.engine, interest.hash, key);
        let wanted = Wanted {
            number: 0,
            request: request.map_or_else(new, |request| *request),
            id: Some(id),
        };
        Rounds::after_order(wanted, Some(interest.receipt.run().group.clone()), limit, timeout)
    }

    fn request(&mut self) -> &mut Request<'a> {
        let Interest { engine, hash, .. } = &self.interest;
        self.request.get_or_insert_with(|| Box::new(plain_request(engine, *hash, self.key.clone())))
    }
}

fn plain_request<'a>(engine: &EngineRef<'a>, hash: u64, key: Key) -> Request<'a> {
    Request::new(engine.clone(), Miss { hash, rare: None }, Some(key), Vec::new(), true)
}

impl Drop for Interest<'_> {
    fn drop(&mut self) {
        if !self.may_be_running {
            return;
        }
        let (run, mut shard) = (self.receipt.run(), self.engine.memory.lock(self.hash));
        if let Some(flight) = shard.extra().flights.led_by(self.hash, run.host) {
            let signal = flight.signal(run.since, false);
            signal.since.fetch_min(run.since, Relaxed);
            signal.is_given_up.fetch_or(!self.is_over, Relaxed);
        }
    }
}
