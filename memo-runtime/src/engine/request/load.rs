//! A request that has nothing to serve: it leads a load, waits for one, or loads beside the leader.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::context::events::reporter::is_observing;
use crate::engine::load::claim::Purpose;
use crate::engine::load::store_progress::StoreProgress;
use crate::engine::read::Intent;
use crate::engine::request::step::{MAX_FAILURES, Runs, Step};
use crate::engine::request::wait::{Expiry, Wait};
use crate::engine::request::{Found, Request, wait_for};
use crate::engine::state::{Loads, Shard};
use crate::flight::loads::{Flight, Role};
use crate::flight::permits::{Permit, Permits};
use crate::flight::read_set::ReadSet;
use crate::flight::signal::Recheck;
use crate::memory::shard::EntryRef;
use crate::rt::executor::{self, BoxFuture, MAX_POOL_WAIT};
use crate::rt::timer;
use crate::types::time::Nanos;

/// How many loads may run beside the leader of a key that keeps failing.
const MAX_BESIDE_LEADER: u64 = 3;

/// How long a call queues for that, if it can be given the text of the last failure instead.
const MAX_QUEUED: Duration = Duration::from_secs(1);

impl<'a> Request<'a> {
    pub(super) fn load(&mut self, mut shard: Shard<'_>, mut found: Found, runs: Runs) -> Step<'a> {
        let role = match self.role(shard.extra(), &mut found, runs) {
            Continue(role) => role,
            Break(step) => return step,
        };

        let purpose =
            if matches!(self.intent, Intent::Load) { Purpose::Miss } else { Purpose::Forced };
        let mut claim = self.claim(&mut shard, found, role, runs.load, purpose);
        if let Some(permit) = self.permit.take_if(|_| matches!(role, Role::Solo)) {
            claim.extra().permit_beside_leader = Some(permit.held_by(runs.load));
        }
        if self.leftovers.0.is_some() {
            claim.extra().has_superseded = true;
        }
        let Some(attached) = self.engine.store_tier() else { return Step::Load(claim) };
        let now = self.engine.now();
        if let (Role::Leader(_), Some(ticket)) = (role, claim.ticket) {
            let trusted = attached.local_ttl.min(self.engine.local.ttl);
            shard.extra().flights.get(ticket.flight).trusted_until = now.saturating_add(trusted);
        }
        drop(shard);
        let address = if self.key.is_some() { self.address.clone() } else { self.address.take() };
        let keep_until = now.saturating_add(attached.local_ttl);
        claim.extra().store = Some(StoreProgress::new(address, keep_until));
        claim.progress().takes_over = self.leftovers.0.is_some();
        Step::Fetch(claim)
    }

    /// How the call is to take part in the key's flight, or else the step that it takes instead.
    fn role(
        &mut self,
        loads: &mut Loads,
        found: &mut Found,
        runs: Runs,
    ) -> ControlFlow<Step<'a>, Role> {
        let (engine, leader) = (&*self.engine, Continue(Role::Leader(runs.load)));
        if !engine.config.single_flight {
            return Continue(Role::Solo);
        }
        let flight = found.flight.map(|flight| loads.flights.get(flight));
        let Some(flight) = flight.filter(|flight| flight.leader().is_some()) else { return leader };
        // A queued refresh's runtime may be idle or busy, and this call cannot do without a value.
        if flight.queued_since().is_some() || flight.read_set().is_some_and(ReadSet::is_outdated) {
            flight.revoke();
            found.flight = None;
            return leader;
        }
        let now = engine.now();
        let Some(recheck) = self.recheck(flight, now) else {
            self.leftovers.0 = Some(flight.supersede());
            return leader;
        };
        if self.goes_alone {
            return Continue(Role::Solo);
        }
        if self.failures >= MAX_FAILURES {
            return self.beside_leader(flight, recheck, now);
        }
        match wait_for(flight, now, Some(recheck)) {
            Some(waiter) => {
                self.is_late = engine.store_tier().is_some() && flight.trusted_until <= now;
                let outer = self.observer.as_ref().and_then(|observer| observer.read_set.as_ref());
                outer
                    .zip(flight.read_set())
                    .inspect(|((outer, _), read_set)| outer.wait_for(read_set));
                let is_new = self.failures == 0 && !self.is_rechecking;
                loads.coalesced += u64::from(is_new && matches!(self.intent, Intent::Load));
                Break(Step::Wait(Wait::on(Some(waiter), pool_limit())))
            }
            // The leader waits for the permit of a load that this call is a part of.
            None if flight.is_queueing() && !is_observing() => {
                self.leftovers.0 = Some(flight.supersede());
                leader
            }
            None => Break(Step::Load(self.unclaimed(runs))),
        }
    }

    /// When to look at the flight's leader again. `None` if it has to give way.
    pub(super) fn recheck(&self, flight: &mut Flight<EntryRef>, now: Nanos) -> Option<Recheck> {
        let (mut suspect, mut since) = flight.suspect(now);
        if flight.is_queueing() {
            (suspect.is_given_up, since) = (false, now);
        }
        let due = since.saturating_add(self.engine.config.takeover.of(suspect));
        (now < due && !flight.signal(now, false).is_parked()).then(|| Recheck {
            due,
            left: Duration::from_nanos(due - now),
            in_real_time: !suspect.is_refresh || self.engine.context.clock.is_system(),
        })
    }

    /// For a call that has seen two loads fail: a few such calls run the body at a time.
    fn beside_leader(
        &mut self,
        flight: &mut Flight<EntryRef>,
        recheck: Recheck,
        now: Nanos,
    ) -> ControlFlow<Step<'a>, Role> {
        let own = self.permit.as_ref().map(Permit::permits);
        // The permits outlast a flight that ends while calls wait for them.
        let new = || own.map_or_else(|| Permits::new(MAX_BESIDE_LEADER, None), Arc::clone);
        let permits = flight.permits(new);
        if !own.is_some_and(|own| Arc::ptr_eq(own, permits)) {
            self.leftovers.1 = std::mem::replace(&mut self.permit, permits.try_take(false));
        }
        let Some(permit) = self.permit.is_none().then(|| permits.wait()).flatten() else {
            return Continue(Role::Solo);
        };
        let left =
            MAX_QUEUED.saturating_sub(self.queued_at.get_or_insert_with(Instant::now).elapsed());
        let limit =
            || self.last_failure.as_ref().map(|_| (timer::sleep(left), Expiry::TakeFailure));
        let mut wait = Wait::on(wait_for(flight, now, Some(recheck)), pool_limit().or_else(limit));
        wait.permit = Some(permit);
        Break(Step::Wait(wait))
    }
}

/// A worker of a rayon pool must not wait for long.
pub(super) fn pool_limit() -> Option<(BoxFuture<()>, Expiry)> {
    executor::blocks_pool_worker()
        .then(|| (timer::sleep_in_real_time(MAX_POOL_WAIT), Expiry::Recheck))
}
