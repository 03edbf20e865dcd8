//! One call's request for one key, in every case but the plain miss: serve, wait, or claim the load.

use crate::context::events::event::EventKind;
use crate::context::events::reporter::is_observing;
use crate::context::tags::Tag;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::read::{Intent, Miss, Use};
use crate::engine::state::{EngineRef, Shard, bypassed};
use crate::engine::step::{MAX_FAILURES, Runs, Step, Then};
use crate::engine::store_tier::interface::Address;
use crate::engine::store_tier::progress::StoreProgress;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::loads::{Flight, Role};
use crate::flight::signal::{Completion, Waiter};
use crate::memory::shard::EntryRef;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::time::{MILLISECOND, Nanos};

/// A refresh that its runtime has not started for this long is run by the next caller. That
/// runtime may be idle, as one is between two calls of `block_on`.
const MAX_QUEUED: Nanos = 1_000 * MILLISECOND;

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
    /// Whether the caller can return `None`.
    optional: bool,
    failures: u8,
    /// Whether the statistics have this call yet.
    counted: bool,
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
        Miss { hash, intent }: Miss,
        key: Key,
        tags: Vec<String>,
        optional: bool,
    ) -> Self {
        let intent = intent.map_or(Intent::Load, |intent| *intent);
        let (address, tags) = engine.address(key.value.as_ref(), tags);
        Self {
            engine,
            hash,
            key: Some(key),
            spare_key: None,
            tags,
            address,
            has_waited: false,
            is_late: false,
            counted: !matches!(intent, Intent::Load),
            intent,
            optional,
            failures: 0,
        }
    }

    /// Decides what to do next. It never waits, except for the shard's lock.
    pub(super) fn step(&mut self, runs: Runs) -> Step<'a> {
        if bypassed() {
            return Step::Load(self.unclaimed(runs));
        }
        let may_wait = self.engine.config.wait_for_refresh.is_some();
        if runs.detaches || may_wait && matches!(self.intent, Intent::Refresh(_)) {
            self.spare_key = self.spare_key.take().or_else(|| Some(Box::new(self.key().clone())));
        }
        let is_miss = !self.counted;
        let mut step = self.decide(runs);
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

    fn decide(&mut self, runs: Runs) -> Step<'a> {
        let engine = self.engine.clone();
        loop {
            let mut shard = engine.memory.lock(self.hash);
            if !std::mem::replace(&mut self.counted, true) {
                shard.extra().misses += 1;
            }
            let key = self.key();
            let flight = shard.extra().flights.find(self.hash, |stored| key.matches(stored));
            let entry = shard.find(self.hash, |stored| key.matches(stored));
            let found = Found { entry: entry.map(|(at, _)| at), flight };
            let use_now = entry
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
                        return self.refresh(shard, found, runs, stale);
                    }
                    drop(shard);
                    let old = self.take_old();
                    return Step::Done(self.servable().unwrap_or(Cached::Value(old)));
                }
                Intent::Load | Intent::Force => return self.load(shard, found, runs),
            }
        }
    }

    fn load(&mut self, mut shard: Shard<'_>, mut found: Found, runs: Runs) -> Step<'a> {
        let loads = shard.extra();
        let mut role = Role::Leader(runs.load);
        if !self.engine.config.single_flight || self.failures >= MAX_FAILURES {
            role = Role::Solo;
        } else if let Some(flight) = found.flight.map(|flight| loads.flights.get(flight)) {
            if flight.queued_since().is_some() {
                // Its runtime may be idle or busy, and this call cannot do without a value.
                flight.revoke();
                found.flight = None;
            } else if flight.leader().is_some() {
                let Some(waiter) = wait_for(flight) else {
                    return Step::Load(self.unclaimed(runs));
                };
                self.is_late =
                    self.engine.store_tier().is_some() && flight.trusted_until <= self.engine.now();
                loads.coalesced +=
                    u64::from(self.failures == 0 && matches!(self.intent, Intent::Load));
                return Step::Wait(waiter, None);
            }
        }
        let purpose =
            if matches!(self.intent, Intent::Load) { Purpose::Miss } else { Purpose::Forced };
        let mut claim = self.claim(&mut shard, found, role, runs.load, purpose);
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
        Step::Consult(claim)
    }

    fn refresh(
        &mut self,
        mut shard: Shard<'_>,
        mut found: Found,
        runs: Runs,
        stale: bool,
    ) -> Step<'a> {
        let patience = self.engine.config.wait_for_refresh.filter(|_| stale);
        let (mut background, now) = (runs.background(), self.engine.now());
        let flight = found.flight.map(|flight| shard.extra().flights.get(flight));
        if let Some(flight) = flight.filter(|flight| flight.leader().is_some()) {
            if flight.queued_since().is_none_or(|since| now.saturating_sub(since) < MAX_QUEUED) {
                return match patience.and_then(|_| wait_for(flight)) {
                    Some(waiter) => Step::Wait(waiter, patience),
                    None => Step::Done(Cached::Value(self.take_old())),
                };
            }
            flight.revoke();
            (found.flight, background) = (None, None);
        }
        let Some(load) = background else {
            let role = Role::Leader(runs.load);
            return Step::Load(self.claim(&mut shard, found, role, runs.load, Purpose::Refresh));
        };
        let claim = self.claim(&mut shard, found, Role::Queued(load, now), load, Purpose::Refresh);
        let waiter = patience
            .and(claim.ticket)
            .and_then(|ticket| wait_for(shard.extra().flights.get(ticket.flight)));
        let then = match waiter.zip(patience) {
            Some((waiter, patience)) => Then::Wait(waiter, patience),
            None => Then::Serve(self.take_old()),
        };
        Step::Background(claim, then)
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
        if !matches!(role, Role::Queued(..)) {
            loads.started += 1;
            loads.refreshes += u64::from(purpose != Purpose::Miss);
        }
        let entry = found.entry.and_then(|at| shard.get(self.hash, at));
        if let (Role::Leader(_), Some(entry)) = (role, entry) {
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

    /// The answer that the load which this call waited for gives it, if any.
    pub(super) fn after_wait(&mut self, completion: &Completion) -> Option<Cached> {
        use Completion::{Cancelled, Done, Failed, InStore};
        let is_first = !std::mem::replace(&mut self.has_waited, true);
        let falls_back = match self.intent {
            // That load began before the refresh was asked for, and the next one did not.
            Intent::Force if is_first => return None,
            Intent::Force => false,
            Intent::Load => self.engine.local.stale_if_error > 0,
            Intent::Refresh(_) => {
                self.intent = Intent::Load;
                true
            }
        };
        match completion {
            // It may be from before another process's invalidation, or have expired on its way.
            Done(_) | InStore(_) if is_first && self.is_late => None,
            InStore(Cached::Value(_)) if is_first && self.engine.config.ttl_from.is_some() => None,
            Done(Cached::Absent) | InStore(Cached::Absent) if !self.optional => None,
            Done(cached) | InStore(cached) => Some(cached.clone()),
            Cancelled => None,
            Failed(error) => {
                self.failures += 1;
                let old = falls_back.then(|| self.engine.fallback(self.hash, self.key())).flatten();
                old.map(Cached::Value).or_else(|| error.clone().map(Cached::Error))
            }
        }
    }

    /// Stops waiting for a refresh. The old value is looked up again, as time has passed.
    pub(super) fn give_up(&mut self) -> Option<Cached> {
        self.intent = Intent::Load;
        self.servable()
    }

    fn servable(&self) -> Option<Cached> {
        self.engine.servable(self.hash, self.key(), self.optional)
    }

    fn take_old(&mut self) -> Erased {
        match std::mem::replace(&mut self.intent, Intent::Load) {
            Intent::Refresh(due) => due.old,
            Intent::Load | Intent::Force => unreachable!("only a refresh has an old value"),
        }
    }

    fn key(&self) -> &Key {
        self.key.as_ref().expect(HAS_KEY)
    }
}

const HAS_KEY: &str = "a call that goes on has kept its key";

/// `None` if the flight's leader is itself waiting for this call, as it may be for an observer's.
fn wait_for(flight: &mut Flight<EntryRef>) -> Option<Waiter> {
    let dependency = Dependency::on(flight.leader().filter(|_| !is_observing())?)?;
    Some(Waiter::new(flight.signal(), dependency))
}
