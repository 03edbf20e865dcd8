//! A batch whose only miss is a plain one, in a cache with `gather`.
//!
//! If a host is waiting, the call orders its key there (see `flight/orders.rs`). If it cannot, or
//! gets no answer that way, it goes on in rounds.

use std::sync::Arc;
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
use crate::flight::group::GroupRef;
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
#[derive(Clone)]
pub(super) struct Single {
    pub(super) hash: u64,
    pub(super) key: Key,
}

/// A call that waits for the reply to its order.
pub(super) struct Ordered<'a> {
    single: Single,
    receipt: Receipt,
    /// Made only for a call that has more to do than to take the reply to its own order.
    request: Option<Box<Request<'a>>>,
    limit: WaitLimit,
}

/// How the wait for a reply has ended.
pub(super) enum Waited {
    Answered(Cached),
    Unanswered(Option<LoadTimeout>),
}

impl Single {
    /// Orders the key from the group's host. If it cannot, the call goes on in the rounds that it
    /// returns. `id` gives the key in the map that the body returns.
    pub(super) fn order<'a>(
        self,
        engine: &EngineRef<'a>,
        group: &GroupRef<'_>,
        id: &dyn Fn(usize) -> Erased,
    ) -> Result<Ordered<'a>, Box<Rounds<'a>>> {
        let ordered = self.may_order(engine).then(|| {
            let order = Order { hash: self.hash, key: Some(self.key.clone()), id: id(0) };
            let limit =
                engine.config.patience.limit(Suspect { is_given_up: true, ..Suspect::default() });
            engine.gatherings.order(group, order, &engine.context.clock, limit)
        });
        let Some((receipt, is_first)) = ordered.flatten() else {
            let wanted = Wanted { number: 0, request: self.into_request(engine), id: Some(id(0)) };
            return Err(Rounds::after_order(wanted, group.to_shared(), WaitLimit::default(), None));
        };
        let mut ordered =
            Ordered { single: self, receipt, request: None, limit: WaitLimit::default() };
        if !is_first {
            ordered.request(engine).count_coalesced();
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

    pub(super) fn into_request<'a>(self, engine: &EngineRef<'a>) -> Box<Request<'a>> {
        let miss = Miss { hash: self.hash, rare: None };
        Box::new(Request::new(engine.clone(), miss, Some(self.key), Vec::new(), true))
    }
}

impl<'a> Ordered<'a> {
    /// Waits for the host's run.
    pub(super) fn poll(&mut self, engine: &EngineRef<'a>, cx: &mut Context<'_>) -> Poll<Waited> {
        let Poll::Ready(reply) = self.receipt.poll_reply(cx) else {
            let timeout = ready!(self.limit.poll(engine, cx));
            self.stop_waiting(engine, true);
            return Poll::Ready(Waited::Unanswered(Some(timeout)));
        };
        if matches!(reply, Some(Completion::Cancelled)) {
            self.stop_waiting(engine, false);
        }
        let cached = reply.and_then(|ended| match ended {
            Completion::Done(cached) => Some(cached),
            other => self.request(engine).after_order(&other),
        });
        Poll::Ready(cached.map_or(Waited::Unanswered(None), Waited::Answered))
    }

    /// Tells the key's flight what a waiter would have told it, in case the host's run is going on.
    pub(super) fn stop_waiting(&self, engine: &Engine, gives_up: bool) {
        let (hash, run) = (self.single.hash, self.receipt.run());
        if let Some(flight) = engine.memory.lock(hash).extra().flights.led_by(hash, run.host) {
            let signal = flight.signal(run.since, false);
            signal.since.fetch_min(run.since, Relaxed);
            signal.is_given_up.fetch_or(gives_up, Relaxed);
        }
    }

    /// Has the call go on without an answer from the host. `id` is its key in the map that the body returns.
    pub(super) fn into_rounds(
        self,
        engine: &EngineRef<'a>,
        id: Erased,
        timeout: Option<LoadTimeout>,
    ) -> Box<Rounds<'a>> {
        let Self { single, receipt, request, limit } = self;
        let request = request.unwrap_or_else(|| single.into_request(engine));
        let wanted = Wanted { number: 0, request, id: Some(id) };
        Rounds::after_order(wanted, Arc::clone(&receipt.run().group), limit, timeout)
    }

    fn request(&mut self, engine: &EngineRef<'a>) -> &mut Request<'a> {
        self.request.get_or_insert_with(|| self.single.clone().into_request(engine))
    }
}
