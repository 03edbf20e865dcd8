//! A batch that has missed one key, in a cache with `gather`.
//!
//! If a host is waiting and the miss is a plain one, the call orders its key there (see
//! `flight/orders.rs`). If it cannot, or gets no answer that way, it goes on in rounds.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;

use crate::engine::batch::gather::Wanted;
use crate::engine::state::EngineRef;
use crate::engine::wait::WaitLimit;
use crate::flight::gathering::{Group, Receipt};
use crate::flight::orders::Order;
use crate::flight::patience::Suspect;
use crate::flight::signal::Completion;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::error::LoadTimeout;

pub(super) struct Single<'a> {
    pub(super) wanted: Wanted<'a>,
    pub(super) group: Option<Group>,
    pub(super) progress: Progress<'a>,
    pub(super) limit: WaitLimit,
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
    pub(super) fn new(wanted: Wanted<'a>) -> Box<Self> {
        let (progress, limit) = (Progress::Unanswered, WaitLimit::default());
        Box::new(Self { wanted, group: None, progress, limit })
    }

    /// Orders the key from the group's host, if it can.
    pub(super) fn join(&mut self, group: Group, id: &dyn Fn(usize) -> Erased) {
        let Wanted { number, request, id: own_id } = &mut self.wanted;
        let (group, id) = (self.group.insert(group), own_id.insert(id(*number)));
        let Some((hash, key)) = request.plain_miss() else { return };
        let (engine, order) = (request.engine.clone(), Order { hash, key, id: id.clone() });
        let limit =
            engine.config.patience.limit(Suspect { is_given_up: true, ..Suspect::default() });
        if let Some(receipt) = engine.gatherings.order(group, order, engine.now(), limit) {
            if !receipt.is_first {
                request.count_coalesced();
            }
            let ordered = Ordered { engine, hash, receipt, may_be_running: true, is_over: false };
            self.progress = Progress::Ordered(ordered);
        }
    }

    /// Waits for the host's run, and tells whether that has answered the call.
    pub(super) fn poll_answered(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let request = &mut self.wanted.request;
        if let Progress::Ordered(ordered) = &mut self.progress {
            self.progress = match ordered.receipt.reply.poll_unpin(cx) {
                Poll::Ready(reply) => {
                    ordered.is_over = true;
                    ordered.may_be_running = matches!(reply, Ok(Completion::Cancelled));
                    let cached = reply.ok().and_then(|ended| request.after_order(ended));
                    cached.map_or(Progress::Unanswered, Progress::Answered)
                }
                Poll::Pending => Progress::TimedOut(ready!(self.limit.poll(&request.engine, cx))),
            };
        }
        Poll::Ready(matches!(self.progress, Progress::Answered(_)))
    }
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
