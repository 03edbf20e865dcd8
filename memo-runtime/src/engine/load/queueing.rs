//! What others can see of a claim that sleeps: whether its body has begun, and whether it is polled.

use std::sync::Arc;

use crate::engine::load::claim::{Claim, Purpose};
use crate::flight::loads::Stage;
use crate::flight::signal::Signal;
use crate::rt::liveness::Liveness;
use crate::types::time::Nanos;

impl Claim<'_> {
    /// Lets those who wait for this claim, for its permits or for its lease see whether it is being polled.
    pub(crate) fn follow(&mut self, liveness: &Arc<Liveness>) {
        if self.liveness.as_ref().is_some_and(|own| Arc::ptr_eq(own, liveness)) {
            return;
        }
        let _earlier = self.replace_liveness(liveness);
        let signal = self.ticket.and_then(|ticket| {
            let mut shard = self.engine.memory.lock(self.hash);
            shard.extra().flights.get(ticket.flight).set_liveness(ticket, liveness)
        });
        signal.and_then(|signal| signal.watch_leader());
        self.permits().for_each(|permit| permit.follow(liveness));
    }

    /// The part of [`Claim::follow`] that takes no shard's lock and wakes nobody.
    pub(crate) fn replace_liveness(&mut self, liveness: &Arc<Liveness>) -> Option<Arc<Liveness>> {
        self.lease().inspect(|lease| lease.follow(liveness));
        self.liveness.replace(Arc::clone(liveness))
    }

    /// That of its waiters, if it leads.
    pub(crate) fn signal(&self) -> Option<Arc<Signal>> {
        let (ticket, now) = (self.ticket?, self.engine.now());
        let mut shard = self.engine.memory.lock(self.hash);
        let flight = shard.extra().flights.get(ticket.flight);
        flight.is_led_by(ticket).then(|| Arc::clone(flight.signal(now, false)))
    }

    /// Says that its body waits for a permit or a batch. That time does not count towards a takeover.
    pub(crate) fn start_queueing(&mut self) {
        let Some(ticket) = self.ticket else { return };
        let (stage, now) = (self.queued_stage(), self.engine.now());
        let mut shard = self.engine.memory.lock(self.hash);
        self.is_queued |= shard.extra().flights.get(ticket.flight).set_stage(ticket, stage, now);
    }

    pub(crate) fn queued_stage(&self) -> Stage {
        let has_fallback = self.store_progress().is_some_and(|own| own.fallback.is_some());
        if self.has_lease() || has_fallback { Stage::QueuedAfterFetch } else { Stage::Queued }
    }

    /// Ends that, and tells whether the load is still of use: it has been neither superseded, nor made
    /// needless by a `set`.
    pub(crate) fn stop_queueing(&mut self, now: Nanos) -> bool {
        let Some(ticket) = self.ticket.filter(|_| std::mem::take(&mut self.is_queued)) else {
            return true;
        };
        let engine = &*self.engine;
        let mut shard = engine.memory.lock(self.hash);
        let flight = shard.extra().flights.get(ticket.flight);
        if !flight.set_stage(ticket, Stage::Running, now) {
            return false;
        }
        // It has let invalidations pass, and one of a tag may still be under way.
        if !self.tags().is_empty() {
            flight.add_tags(self.tags(), engine.context.tags.purges_of(self.tags()));
        }
        !flight.is_revoked() || self.has_lease()
    }

    /// Under `max_loads`, a load counts only once it has its permit.
    pub(crate) fn count_as_started(&self) {
        let is_forced = self.purpose == Purpose::Forced;
        match self.engine.store_tier() {
            _ if !self.is_shared() || self.purpose == Purpose::Refresh => {}
            Some(attached) => attached.count_load(is_forced),
            None => {
                let mut shard = self.engine.memory.lock(self.hash);
                shard.extra().started += 1;
                shard.extra().refreshes += u64::from(is_forced);
            }
        }
    }
}
