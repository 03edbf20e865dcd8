//! `gather`: a call leaves its claims with a batch leader, or leads a batch and takes in those of
//! others.
//!
//! A caller that has left a claim waits for that key as for any other call's load. So cancellation,
//! errors and invalidation need nothing of their own.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::driver::run::{Member, Owner};
use crate::engine::driver::{Driver, List};
use crate::engine::load::claim::Claim;
use crate::engine::request::step::Step;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::gathering::{BatchLeader, Gathering, Group};
use crate::flight::signal::Signal;
use crate::rt::liveness::Liveness;
use crate::types::erased::Erased;
use crate::types::error::LoadTimeout;

/// One of the call's claims, ready to be left with a batch leader.
struct Offer<'a> {
    number: usize,
    member: Box<Member<'static>>,
    signal: Option<Arc<Signal>>,
    /// What the call does for the key if it leaves the claim.
    then: Option<Step<'a>>,
}

impl<'a> Driver<'a> {
    /// Lets the keys share runs with the other calls of the group. `id` gives a number's key in the
    /// map that the body returns.
    pub(crate) fn join(&mut self, group: Group, id: &dyn Fn(usize) -> Erased) {
        self.keys.iter_mut().enumerate().for_each(|(number, key)| key.id = Some(id(number)));
        self.group = Some(Arc::new(group));
    }

    /// Whether a run of so many keys waits for more. A full one goes at once, and a body's own calls
    /// must not wait for a run that needs its keys.
    fn has_room(&self, keys: usize) -> bool {
        let is_nested = LoadId::outermost_around(self.engine.address_in_memory()).is_some();
        self.group.is_some() && keys < self.engine.config.max_batch && !is_nested
    }

    /// Leaves the claimed keys with a batch leader, if it can. Returns the batch that it is to lead.
    pub(super) fn gather(&mut self) -> Option<Box<Gathering>> {
        let is_own = self.claimed.iter().all(|member| member.owner.number().is_some());
        if !is_own || self.permit.is_some() || !self.has_room(self.claimed.len()) {
            return None;
        }
        let mut offers = List::with_capacity(self.claimed.len());
        for Member { owner, mut claim } in take(&mut self.claimed) {
            let number = owner.number().expect("they are its own");
            let then = self.keys[number].request.without(&mut claim);
            offers.push(self.offer(number, claim, then));
        }
        let can_leave = offers.iter().all(|offer| offer.then.is_some());
        let gathering = can_leave.then(|| self.leave(&mut offers, false)).flatten();
        self.claimed.extend(offers.into_iter().map(Offer::withdraw));
        gathering
    }

    /// Waits for the claims of other calls.
    pub(super) async fn lead(&mut self, gathering: Box<Gathering>) -> Result<(), LoadTimeout> {
        self.liveness();
        let left = self.deadline.limit(Duration::ZERO, gathering.wait()).await?;
        self.claimed.extend(left.into_iter().map(Member::of));
        Ok(())
    }

    /// Gathers the next refresh, and tells whether this call is to spawn it. Its task waits for more
    /// keys if the front can give it its list later. Otherwise the call has to.
    pub(super) async fn gather_refresh(&mut self) -> bool {
        let keys = self.refreshes.last().map_or(0, |run| run.claims.len());
        if !self.has_room(keys) {
            return true;
        }
        let mut run = self.refreshes.pop().expect("there is one");
        let own = run.numbers.drain(..).zip(run.claims.drain(..));
        let mut offers = own.map(|(number, claim)| self.offer(number, claim, None)).collect();
        run.gathering = self.leave(&mut offers, true);
        offers.into_iter().for_each(|offer| run.add(offer.withdraw()));
        if let Some(gathering) = run.gathering.take_if(|_| !self.lists_late) {
            self.liveness();
            gathering.wait().await.into_iter().for_each(|left| run.add(Member::of(left)));
        }
        let has_keys = !run.claims.is_empty();
        self.refreshes.extend(has_keys.then_some(run));
        has_keys
    }

    fn offer(&self, number: usize, claim: Claim<'a>, then: Option<Step<'a>>) -> Offer<'a> {
        let id = self.keys[number].id.clone().expect("it has joined a group");
        let signal = match &then {
            Some(Step::Wait(wait)) => wait.leader.as_ref().map(|own| Arc::clone(&own.signal)),
            _ => claim.signal(),
        };
        let member = Box::new(Member { owner: Owner::Other(id), claim: claim.into_static() });
        Offer { number, member, signal, then }
    }

    /// Leaves what it can with the group's batch leader. If this call is to lead a batch with the
    /// rest, returns that.
    fn leave(
        &mut self,
        offers: &mut List<Offer<'a>>,
        in_background: bool,
    ) -> Option<Box<Gathering>> {
        let (load, mut gone) = (offers[0].member.claim.load, List::new());
        let caller = || {
            let liveness = match in_background && self.lists_late {
                true => Liveness::of_task(),
                false => Arc::clone(self.liveness.get_or_insert_default()),
            };
            BatchLeader { load, liveness, in_background }
        };
        // This runs under the gatherings' lock, so it drops nothing and wakes nobody.
        let leave = |Offer { number, mut member, signal, then }: Offer<'a>,
                     leader: &BatchLeader| {
            let (claim, liveness) = (&mut member.claim, &leader.liveness);
            signal.iter().for_each(|signal| signal.set_liveness(liveness));
            let earlier = claim.replace_liveness(liveness);
            // A load that waits for it through its lease, or has done so already, waits for the batch too.
            let has_dependents = signal.as_ref().is_none_or(|own| own.leave_with(leader.load));
            if has_dependents || claim.has_lease() {
                claim.extra().batch_leader = Some(Dependency::between(claim.load, leader.load));
            }
            let extra = claim.extra.as_mut();
            let taken = extra.map(|own| (own.refresh_permit.clone(), own.observer.take()));
            gone.push((number, then, signal, taken, earlier));
            member as _
        };
        let group = self.group.as_ref()?;
        let gathering = self.engine.gatherings.join(group, offers, caller, in_background, leave);
        for (number, then, signal, taken, _) in gone {
            signal.and_then(|signal| signal.watch_leader());
            // The leader's permit covers the whole run.
            drop(taken.and_then(|(own, _)| own.filter(|own| !own.in_background)?.take_permit()));
            then.into_iter().for_each(|step| self.take_step(number, step));
        }
        gathering
    }
}

impl<'a> Offer<'a> {
    fn withdraw(self) -> Member<'a> {
        if let Some(Step::Wait(wait)) = self.then {
            wait.withdraw();
        }
        Member { owner: Owner::Caller(self.number), claim: self.member.claim }
    }
}
