//! A request that has nothing to serve: it leads a load, waits for one, or loads beside the leader.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::context::events::reporter::is_observing;
use crate::engine::claim::Purpose;
use crate::engine::read::Intent;
use crate::engine::request::{Found, Request, wait_for};
use crate::engine::state::{Loads, Shard};
use crate::engine::step::{MAX_FAILURES, Runs, Step};
use crate::engine::store_tier::progress::StoreProgress;
use crate::engine::wait::{Limit, On, Wait};
use crate::flight::loads::{Flight, Role};
use crate::flight::trail::Trail;
use crate::flight::turns::{Turn, Turns};
use crate::memory::shard::EntryRef;
use crate::rt::executor::{self, MAX_POOL_WAIT};
use crate::types::time::Nanos;

/// How many loads may run beside the leader of a key that keeps failing.
const MAX_BESIDE_LEADER: u64 = 3;

impl<'a> Request<'a> {
    pub(super) fn load(&mut self, mut shard: Shard<'_>, mut found: Found, runs: Runs) -> Step<'a> {
        let role = match self.role(shard.extra(), &mut found, runs) {
            Continue(role) => role,
            Break(step) => return step,
        };

        let purpose =
            if matches!(self.intent, Intent::Load) { Purpose::Miss } else { Purpose::Forced };
        let mut claim = self.claim(&mut shard, found, role, runs.load, purpose);
        if let Some(turn) = self.turn.take_if(|_| matches!(role, Role::Solo)) {
            claim.extra().turn_beside_leader = Some(turn.held_by(runs.load));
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
        Step::Consult(claim)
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
        if flight.queued_since().is_some() || flight.trail().is_some_and(Trail::is_outdated) {
            flight.revoke();
            found.flight = None;
            return leader;
        }
        let now = engine.now();
        let awaits_turn = flight.signal(now, false).awaits_turn.load(Relaxed);
        let Some(limit) = self.limit(flight, now, awaits_turn) else {
            self.leftovers.0 = Some(flight.depose());
            return leader;
        };
        if self.goes_alone {
            return Continue(Role::Solo);
        }
        if self.failures >= MAX_FAILURES {
            return self.beside_leader(flight, limit, now);
        }
        match wait_for(flight, now) {
            Some(waiter) => {
                self.is_late = engine.store_tier().is_some() && flight.trusted_until <= now;
                let outer = self.witness.as_ref().and_then(|witness| witness.trail.as_ref());
                outer.zip(flight.trail()).inspect(|((outer, _), trail)| outer.wait_for(trail));
                let is_new = self.failures == 0 && !self.is_rechecking;
                loads.coalesced += u64::from(is_new && matches!(self.intent, Intent::Load));
                Break(Step::Wait(Wait::new(On::Leader(waiter), limit)))
            }
            // The leader waits for the turn of a load that this call is a part of.
            None if awaits_turn && !is_observing() => {
                self.leftovers.0 = Some(flight.depose());
                leader
            }
            None => Break(Step::Load(self.unclaimed(runs))),
        }
    }

    /// How long to wait for the flight's leader before looking again. `None` if it has to give way.
    pub(super) fn limit(
        &self,
        flight: &mut Flight<EntryRef>,
        now: Nanos,
        awaits_turn: bool,
    ) -> Option<Limit> {
        let (mut suspect, mut since) = flight.suspect(now);
        if awaits_turn {
            (suspect.is_given_up, since) = (false, now);
        }
        let end = since.saturating_add(self.engine.config.patience.limit(suspect));
        let left = Duration::from_nanos(end.checked_sub(now).filter(|&left| left > 0)?);
        Some(if executor::blocks_pool_worker() {
            Limit::RecheckInRealTime(left.min(MAX_POOL_WAIT))
        } else if suspect.is_refresh && !self.engine.context.clock.is_system() {
            Limit::Recheck(left)
        } else {
            Limit::RecheckInRealTime(left)
        })
    }

    /// For a call that has seen two loads fail: a few such calls run the body at a time.
    fn beside_leader(
        &mut self,
        flight: &mut Flight<EntryRef>,
        limit: Limit,
        now: Nanos,
    ) -> ControlFlow<Step<'a>, Role> {
        let own = self.turn.as_ref().map(Turn::turns);
        // The turns outlast a flight that ends while calls wait for them.
        let turns = flight.turns(|| own.map_or_else(|| Turns::new(MAX_BESIDE_LEADER), Arc::clone));
        if !own.is_some_and(|own| Arc::ptr_eq(own, turns)) {
            self.leftovers.1 = std::mem::replace(&mut self.turn, turns.try_take());
        }
        match self.turn.is_none().then(|| turns.wait()).flatten() {
            Some(turn) => {
                Break(Step::Wait(Wait::new(On::Turn(turn, wait_for(flight, now)), limit)))
            }
            None => Continue(Role::Solo),
        }
    }
}
