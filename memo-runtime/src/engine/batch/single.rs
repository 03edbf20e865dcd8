//! A batch whose only miss is a plain one, in a cache with `gather`.
//!
//! If a host is waiting, the call orders its key there (see `flight/orders.rs`). If it cannot, or
//! gets no answer that way, it goes on in rounds.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;

use crate::context::events::reporter::is_observing;
use crate::engine::batch::gather::Wanted;
use crate::engine::batch::rounds::Rounds;
use crate::engine::read::Miss;
use crate::engine::request::Request;
use crate::engine::state::{Engine, EngineRef};
use crate::engine::wait::WaitLimit;
use crate::flight::cycles::LoadId;
use crate::flight::gathering::{Group, Receipt};
use crate::flight::orders::Order;
use crate::flight::patience::Suspect;
use crate::flight::signal::Completion;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error::LoadTimeout;

pub(super) struct Single<'a> {
    pub(super) number: usize,
    hash: u64,
    key: Key,
    /// Its key in the map that the body returns.
    id: Option<Erased>,
    /// Made only for a call that has more to do than to take the reply to its own order.
    request: Option<Box<Request<'a>>>,
    group: Option<Group>,
    pub(super) progress: Progress<'a>,
    limit: WaitLimit,
}

pub(super) enum Progress<'a> {
    Unanswered,
    Ordered(Ordered<'a>),
    Answered(Cached),
    TimedOut(LoadTimeout),
}

/// The wait for an order. Dropping it tells the key's flight what a waiter would have told it.
pub(super) struct Ordered<'a> {
    engine: EngineRef<'a>,
    hash: u64,
    receipt: Receipt,
    /// Whether the host's run may still be going on.
    may_be_running: bool,
    is_over: bool,
}

impl<'a> Single<'a> {
    pub(super) fn new(number: usize, hash: u64, key: Key) -> Box<Self> {
        let (progress, limit) = (Progress::Unanswered, WaitLimit::default());
        Box::new(Self { number, hash, key, id: None, request: None, group: None, progress, limit })
    }

    /// Orders the key from the group's host, if it can.
    pub(super) fn join(&mut self, engine: &EngineRef<'a>, group: Group, id: Erased) {
        let may_order = self.may_order(engine);
        let (group, id, hash) = (self.group.insert(group), self.id.insert(id), self.hash);
        if !may_order {
            return;
        }
        let order = Order { hash, key: self.key.clone(), id: id.clone() };
        let limit =
            engine.config.patience.limit(Suspect { is_given_up: true, ..Suspect::default() });
        if let Some(receipt) = engine.gatherings.order(group, order, &engine.context.clock, limit) {
            if !receipt.is_first {
                self.request(engine).count_coalesced();
            }
            let engine = engine.clone();
            let ordered = Ordered { engine, hash, receipt, may_be_running: true, is_over: false };
            self.progress = Progress::Ordered(ordered);
        }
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

    /// Waits for the host's run, and tells whether that has answered the call.
    pub(super) fn poll_answered(
        &mut self,
        engine: &EngineRef<'a>,
        cx: &mut Context<'_>,
    ) -> Poll<bool> {
        if let Progress::Ordered(ordered) = &mut self.progress {
            self.progress = match ordered.receipt.reply.poll_unpin(cx) {
                Poll::Ready(reply) => {
                    ordered.is_over = true;
                    ordered.may_be_running = matches!(reply, Ok(Completion::Cancelled));
                    let cached = reply.ok().and_then(|ended| match ended {
                        Completion::Done(cached) => Some(cached),
                        other => self.request(engine).after_order(&other),
                    });
                    cached.map_or(Progress::Unanswered, Progress::Answered)
                }
                Poll::Pending => Progress::TimedOut(ready!(self.limit.poll(engine, cx))),
            };
        }
        Poll::Ready(matches!(self.progress, Progress::Answered(_)))
    }

    /// Has `rounds` go on with the key.
    pub(super) fn hand_over(self, engine: &EngineRef<'a>, rounds: &mut Rounds<'a>) {
        let Self { number, hash, key, id, request, group, progress, limit } = self;
        let request = request.map_or_else(|| plain_request(engine, hash, key), |request| *request);
        let timeout = if let Progress::TimedOut(timeout) = progress { Some(timeout) } else { None };
        rounds.take_over(Wanted { number, request, id }, group, limit, timeout);
    }

    fn request(&mut self, engine: &EngineRef<'a>) -> &mut Request<'a> {
        let new = || Box::new(plain_request(engine, self.hash, self.key.clone()));
        self.request.get_or_insert_with(new)
    }
}

fn plain_request<'a>(engine: &EngineRef<'a>, hash: u64, key: Key) -> Request<'a> {
    Request::new(engine.clone(), Miss { hash, rare: None }, Some(key), Vec::new(), true)
}

impl Drop for Ordered<'_> {
    fn drop(&mut self) {
        if !self.may_be_running {
            return;
        }
        let mut shard = self.engine.memory.lock(self.hash);
        if let Some(flight) = shard.extra().flights.led_by(self.hash, self.receipt.host) {
            let signal = flight.signal(self.receipt.since, false);
            signal.since.fetch_min(self.receipt.since, Relaxed);
            signal.is_given_up.fetch_or(!self.is_over, Relaxed);
        }
    }
}
