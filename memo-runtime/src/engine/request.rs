//! One call's request for one key, in every case but the plain miss: serve, wait, or claim the load.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::context::events::event::EventKind;
use crate::context::events::reporter::is_observing;
use crate::context::tags::Tag;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::read::{Intent, Miss, Use};
use crate::engine::refreshes::Pass;
use crate::engine::state::{EngineRef, Loads, Shard, is_off_in_scope};
use crate::engine::step::{MAX_FAILURES, Passes, Runs, Step, Then};
use crate::engine::store_tier::interface::Address;
use crate::engine::store_tier::progress::StoreProgress;
use crate::engine::wait::{Limit, On, Wait, Woken};
use crate::engine::witness::Witness;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::loads::{Flight, Role};
use crate::flight::provenance::Provenance;
use crate::flight::signal::{Completion, Publisher, Waiter};
use crate::flight::trail::Trail;
use crate::flight::turns::{Turn, Turns};
use crate::memory::shard::EntryRef;
use crate::rt::executor::{self, MAX_POOL_WAIT};
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::explanation::Source;
use crate::types::time::{MILLISECOND, Nanos};

/// A refresh that its runtime has not started for this long is run by the next caller. That
/// runtime may be idle, as one is between two calls of `block_on`.
const MAX_QUEUED: Nanos = 1_000 * MILLISECOND;

/// How many loads may run beside the leader of a key that keeps failing.
const MAX_BESIDE_LEADER: u64 = 3;

pub(super) struct Request<'a> {
    pub(super) engine: EngineRef<'a>,
    hash: u64,
    /// Given away with a claim, unless there is a spare.
    key: Option<Key>,
    /// For a call that may go on after it has had a claim.
    spare_key: Option<Box<Key>>,
    tags: Vec<Tag>,
    address: Option<Address>,
    /// Whether it has waited for a flight, so that any other began after this call.
    has_waited: bool,
    /// Whether the flight that it waits for is too old to be trusted as a local copy is.
    is_late: bool,
    intent: Intent,
    witness: Option<Witness>,
    /// Whether the caller can return `None`.
    optional: bool,
    failures: u8,
    /// Whether the statistics have this call yet.
    counted: bool,
    /// Whether it is looking again at a leader that it was waiting for.
    is_rechecking: bool,
    /// Whether it is to load beside the leader, since waiting might never end.
    goes_alone: bool,
    /// Its place beside the leader of a failing key.
    turn: Option<Turn>,
    /// What would wake other tasks if it were dropped under the lock.
    leftovers: (Option<Publisher>, Option<Turn>),
}

/// What a request has found under its shard's lock.
#[derive(Clone, Copy)]
struct Found {
    entry: Option<EntryRef>,
    flight: Option<u32>,
}

impl<'a> Request<'a> {
    pub(super) fn new(
        engine: EngineRef<'a>,
        Miss { hash, rare }: Miss,
        key: Option<Key>,
        tags: Vec<String>,
        optional: bool,
    ) -> Self {
        let (intent, witness) = rare.map_or((Intent::Load, None), |rare| *rare);
        let (address, tags) =
            key.as_ref().map(|key| engine.address(key.value.as_ref(), tags)).unwrap_or_default();
        witness.as_ref().inspect(|witness| witness.has_tags(&tags));
        Self {
            engine,
            hash,
            key,
            witness,
            spare_key: None,
            tags,
            address,
            has_waited: false,
            is_late: false,
            counted: !matches!(intent, Intent::Load),
            intent,
            optional,
            failures: 0,
            is_rechecking: false,
            goes_alone: false,
            turn: None,
            leftovers: (None, None),
        }
    }

    /// Decides what to do next. It never waits, except for the shard's lock.
    pub(super) fn step(&mut self, runs: Runs, passes: &mut Passes) -> Step<'a> {
        let has_key = !matches!(self.intent, Intent::Bypass);
        // A forced refresh changes what is cached, as `set` does, so it is made even under `set_bypass`.
        let is_bypassed = if matches!(self.intent, Intent::Force) {
            is_off_in_scope()
        } else {
            self.engine.is_bypassed()
        };
        if is_bypassed || !has_key {
            if has_key && !is_off_in_scope() {
                self.count_bypass();
            }
            let mut claim = self.unclaimed(runs);
            if self.witness.is_some() {
                (claim.extra().witness, claim.extra().source) =
                    (self.witness.clone(), Some(Source::Bypass));
            }
            return Step::Load(claim);
        }
        let config = &self.engine.config;
        let may_wait =
            config.wait_for_refresh.is_some() && matches!(self.intent, Intent::Refresh(_));
        let may_time_out = config.load_timeout.is_some() && config.store_tier.is_some();
        if runs.detaches
            || may_wait
            || may_time_out
            || self.engine.turns.is_some()
            || config.gather.is_some()
        {
            self.spare_key = self.spare_key.take().or_else(|| Some(Box::new(self.key().clone())));
        }
        let is_miss = !self.counted;
        let own_key = self.engine.claims_keep_keys.then(|| self.key().clone());
        let mut step = self.decide(runs, passes);
        (self.leftovers, self.turn, self.is_rechecking) = ((None, None), None, false);
        if let (Step::Consult(claim) | Step::Load(claim) | Step::Background(claim, _), Some(key)) =
            (&mut step, own_key)
        {
            claim.extra().key = Some(key);
        }
        if let (Step::Consult(claim) | Step::Load(claim), Some(witness)) =
            (&mut step, &self.witness)
        {
            claim.extra().witness = Some(witness.clone());
        }
        match &mut step {
            Step::Consult(claim) => claim.progress().is_undecided = is_miss,
            step if is_miss => {
                let coalesced = matches!(step, Step::Wait(..));
                self.engine.config.reporter.report(Some(self.hash), EventKind::Miss { coalesced });
            }
            _ => {}
        }
        step
    }

    fn count_bypass(&mut self) {
        let is_miss = !std::mem::replace(&mut self.counted, true);
        let mut shard = self.engine.memory.lock(self.hash);
        shard.extra().misses += u64::from(is_miss);
        shard.extra().started += 1;
        self.engine.store_tier().inspect(|attached| attached.count_load(false));
    }

    fn decide(&mut self, runs: Runs, passes: &mut Passes) -> Step<'a> {
        let (engine, mut pass) = (self.engine.clone(), None);
        loop {
            let mut shard = engine.memory.lock(self.hash);
            if !std::mem::replace(&mut self.counted, true) {
                shard.extra().misses += 1;
            }
            let key = self.key();
            let flight = shard.extra().flights.find(self.hash, |stored| key.matches(stored));
            let entry = shard.find(self.hash, |stored| key.matches(stored));
            let found = Found { entry: entry.map(|(at, _)| at), flight };
            let needs_links = self.witness.as_ref().is_some_and(|witness| witness.needs_links);
            let use_now = entry
                .filter(|_| !needs_links)
                .map_or(Use::Load, |(_, entry)| engine.use_of(entry, self.optional, engine.now()));
            match &self.intent {
                Intent::Load if use_now != Use::Load => {
                    // A load ended since the read. Values are cloned outside the lock.
                    drop(shard);
                    if let Some(cached) = self.servable() {
                        return Step::Done(cached);
                    }
                }
                Intent::Refresh(due) => {
                    let (expires, stale) = (due.expires, due.stale);
                    let unchanged = entry.is_some_and(|(_, now)| now.header().expires() == expires);
                    if unchanged && !matches!(use_now, Use::Serve { .. }) {
                        let may_spawn = match self.refresh(shard, found, pass.as_ref(), stale) {
                            Ok(step) => return step,
                            Err(may_spawn) => may_spawn,
                        };
                        pass = passes.admit(&engine, runs, self.hash, may_spawn);
                        if pass.is_some() {
                            continue;
                        }
                    } else {
                        drop(shard);
                    }
                    return Step::Done(
                        self.servable().unwrap_or_else(|| Cached::Value(self.take_old())),
                    );
                }
                Intent::Load | Intent::Force | Intent::Bypass => {
                    return self.load(shard, found, runs);
                }
            }
        }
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
    fn limit(&self, flight: &mut Flight<EntryRef>, now: Nanos, awaits_turn: bool) -> Option<Limit> {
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

    fn load(&mut self, mut shard: Shard<'_>, mut found: Found, runs: Runs) -> Step<'a> {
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

    /// Starts a refresh, unless one is running. If it needs a pass and has none, the error says
    /// whether the refresh may be a task.
    fn refresh(
        &mut self,
        mut shard: Shard<'_>,
        mut found: Found,
        pass: Option<&Arc<Pass>>,
        stale: bool,
    ) -> Result<Step<'a>, bool> {
        let (patience, now) =
            (self.engine.config.wait_for_refresh.filter(|_| stale), self.engine.now());
        let wait = |flight: &mut Flight<EntryRef>| {
            patience.and_then(|patience| {
                Some(Wait::new(On::Leader(wait_for(flight, now)?), Limit::Stale(patience)))
            })
        };
        let flight = found.flight.map(|flight| shard.extra().flights.get(flight));
        let mut led = flight.filter(|flight| flight.leader().is_some());
        let queued_since = led.as_ref().and_then(|flight| flight.queued_since());
        if let Some(flight) = &mut led {
            let awaits_turn = flight.signal(now, false).awaits_turn.load(Relaxed);
            let stays = match queued_since {
                Some(since) => now.saturating_sub(since) < MAX_QUEUED,
                None => self.limit(flight, now, awaits_turn).is_some(),
            };
            if stays {
                return Ok(wait(flight)
                    .map_or_else(|| Step::Done(Cached::Value(self.take_old())), Step::Wait));
            }
        }
        let pass = pass.ok_or(queued_since.is_none())?;
        match led {
            Some(flight) if queued_since.is_some() => {
                flight.revoke();
                found.flight = None;
            }
            Some(flight) => self.leftovers.0 = Some(flight.depose()),
            None => {}
        }
        let load = pass.load;
        let role = if pass.in_background { Role::Queued(load, now) } else { Role::Leader(load) };
        let mut claim = self.claim(&mut shard, found, role, load, Purpose::Refresh);
        claim.extra().pass = Some(Arc::clone(pass));
        let flight = shard.extra().flights.get(claim.ticket.expect("it has just joined").flight);
        flight.signal(now, true);
        if !pass.in_background {
            return Ok(Step::Load(claim));
        }
        let then = wait(flight).map_or_else(|| Then::Serve(self.take_old()), Then::Wait);
        Ok(Step::Background(claim, then))
    }

    fn claim(
        &mut self,
        shard: &mut Shard<'_>,
        found: Found,
        role: Role,
        load: LoadId,
        purpose: Purpose,
    ) -> Claim<'a> {
        let key = self.spare_key.take().map(|key| *key).or_else(|| self.key.take()).expect(HAS_KEY);
        let loads = shard.extra();
        let (flight, key) = match found.flight {
            Some(flight) => (loads.flights.get(flight), Some(key)),
            None => (loads.flights.open(self.hash, key, found.entry), None),
        };
        let ticket = flight.join(role, key);
        if !self.tags.is_empty() {
            flight.add_tags(&self.tags, self.engine.context.tags.purges_of(&self.tags));
        }
        // The others are counted when they start, or get their turn.
        if !matches!(role, Role::Queued(..))
            && (purpose == Purpose::Refresh || self.engine.turns.is_none())
        {
            loads.started += 1;
            loads.refreshes += u64::from(purpose != Purpose::Miss);
        }
        let entry = found.entry.and_then(|at| shard.get(self.hash, at));
        // Only `Refreshes` tells hits when to look past this mark, so other loads set none.
        if let (Role::Leader(_), Some(entry), Purpose::Refresh) = (role, entry, purpose) {
            entry.header().set_refreshing(true);
        }
        let engine = self.engine.clone();
        let mut claim = Claim::new(engine, self.hash, Some(ticket), load, purpose, self.optional);
        if !self.tags.is_empty() {
            let goes_on = self.key.is_some();
            claim.extra().tags =
                if goes_on { self.tags.clone() } else { std::mem::take(&mut self.tags) };
        }
        claim
    }

    /// A load whose outcome goes to its caller alone: it is inside the load that it would
    /// have waited for.
    fn unclaimed(&self, runs: Runs) -> Claim<'a> {
        Claim::new(self.engine.clone(), self.hash, None, runs.load, Purpose::Miss, self.optional)
    }

    /// The answer that the end of its wait gives this call, if any.
    pub(super) fn after_wait(&mut self, woken: Woken) -> Option<Cached> {
        match woken {
            Woken::Ended(ending) => {
                let (completion, provenance) = &*ending;
                let cached = self.after_load(completion, provenance)?;
                self.witness.as_ref().inspect(|witness| {
                    witness.answered(Source::Joined, provenance, self.engine.now())
                });
                return Some(cached);
            }
            Woken::Turn(turn) => (self.goes_alone, self.turn) = (turn.is_none(), turn),
            Woken::Recheck => {
                (self.is_rechecking, self.goes_alone) = (true, executor::blocks_pool_worker())
            }
            Woken::TakeStale => {
                // The old value is looked up again, as time has passed.
                self.intent = Intent::Load;
                return self.servable();
            }
        }
        None
    }

    fn after_load(&mut self, completion: &Completion, provenance: &Provenance) -> Option<Cached> {
        use Completion::{Cancelled, Done, Failed, InStore};
        let is_first = !std::mem::replace(&mut self.has_waited, true);
        let falls_back = match self.intent {
            // That load began before the refresh was asked for, and the next one did not.
            Intent::Force if is_first => return None,
            Intent::Force | Intent::Bypass => false,
            Intent::Load => self.engine.local.stale_if_error > 0,
            Intent::Refresh(_) => {
                self.intent = Intent::Load;
                true
            }
        };
        let needs_links = self.witness.as_ref().is_some_and(|witness| witness.needs_links);
        match completion {
            // This call may have begun after an invalidation that the load learned of only at its end.
            Done(_) | InStore(_) | Failed(Some(_))
                if is_first && (provenance.is_outdated || provenance.is_doubtful) =>
            {
                None
            }
            InStore(_) if needs_links && provenance.links.is_none() && is_first => None,
            // It may be from before another process's invalidation, or have expired on its way.
            Done(_) | InStore(_) if is_first && self.is_late => None,
            InStore(Cached::Value(_)) if is_first && self.engine.config.ttl_from.is_some() => None,
            Done(Cached::Absent) | InStore(Cached::Absent) if !self.optional => None,
            Done(cached) | InStore(cached) => Some(cached.clone()),
            Cancelled => None,
            Failed(error) => {
                self.failures = self.failures.saturating_add(1);
                let old = falls_back
                    .then(|| self.engine.fallback(self.hash, self.key(), self.witness.as_ref()))
                    .flatten();
                old.map(Cached::Value).or_else(|| error.clone().map(Cached::Error))
            }
        }
    }

    /// For a call that has waited for `load_timeout`: finds the old value to serve instead, if any.
    pub(super) fn fallback(&self) -> BoxFuture<'a, Option<Erased>> {
        let (engine, hash, address) = (self.engine.clone(), self.hash, self.address.clone());
        let serves_stale =
            engine.config.freshness.stale_if_error > 0 && !matches!(self.intent, Intent::Force);
        let (key, witness) = (self.key.clone().filter(|_| serves_stale), self.witness.clone());
        Box::pin(async move {
            let key = key?;
            let Some((attached, address)) = engine.store_tier().zip(address) else {
                return engine.fallback(hash, &key, witness.as_ref());
            };
            match engine.get_from_store(attached, &address, true, witness.as_ref()).await {
                Ok(found) => found.flatten(),
                Err(_) => {
                    let (value, provenance) = engine.last_copy(hash, &key)?;
                    engine.tell_of_hit(witness.as_ref(), Some(provenance));
                    Some(value)
                }
            }
        })
    }

    /// Waits for the load of this call's own claim, which is to be left with another caller. `None`
    /// if it is not a leader's, or has been let down by others too often.
    pub(super) fn wait_for_own(&mut self, claim: &Claim<'_>) -> Option<Wait> {
        let ticket = claim
            .ticket
            .filter(|_| claim.purpose != Purpose::Refresh && self.failures < MAX_FAILURES)?;
        let (now, mut shard) = (self.engine.now(), self.engine.memory.lock(self.hash));
        let flight = Some(shard.extra().flights.get(ticket.flight))
            .filter(|flight| flight.is_led_by(ticket))?;
        let wait = Wait::new(On::Leader(wait_for(flight, now)?), self.limit(flight, now, true)?);
        (self.has_waited, self.is_late) = (true, false);
        Some(wait)
    }

    fn servable(&self) -> Option<Cached> {
        self.engine.servable(self.hash, self.key(), self.optional, self.witness.as_ref())
    }

    fn take_old(&mut self) -> Erased {
        match std::mem::replace(&mut self.intent, Intent::Load) {
            Intent::Refresh(due) => {
                self.engine.tell_of_hit(self.witness.as_ref(), due.provenance);
                due.old
            }
            _ => unreachable!("only a refresh has an old value"),
        }
    }

    fn key(&self) -> &Key {
        self.key.as_ref().expect(HAS_KEY)
    }
}

const HAS_KEY: &str = "a call that goes on has kept its key";

/// `None` if the flight's leader is itself waiting for this call, as it may be for an observer's.
fn wait_for(flight: &mut Flight<EntryRef>, now: Nanos) -> Option<Waiter> {
    let dependency = Dependency::on(flight.leader().filter(|_| !is_observing())?)?;
    Some(Waiter::new(Arc::clone(flight.signal(now, false)), dependency))
}
