//! One call's request for one key, in every case but the plain miss: serve, wait, or claim the load.

mod after_wait;
mod load;
mod refresh;
pub(crate) mod step;
pub(super) mod wait;

use std::sync::Arc;

use tokio::time::Instant;

use crate::context::events::event::EventKind;
use crate::context::events::reporter::is_observing;
use crate::context::tags::Tag;
use crate::engine::load::claim::{Claim, Purpose};
use crate::engine::read::call_observer::CallObserver;
use crate::engine::read::{Intent, Miss, Use};
use crate::engine::request::step::{RefreshPermits, Runs, Step};
use crate::engine::state::{EngineRef, Shard, is_off_in_scope};
use crate::flight::cycles::LoadId;
use crate::flight::loads::{Flight, Role};
use crate::flight::permits::Permit;
use crate::flight::signal::{Notifier, Recheck, Waiter};
use crate::memory::shard::EntryRef;
use crate::store_tier::interface::Address;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::explanation::Source;
use crate::types::outcome::ErrorCopy;
use crate::types::time::Nanos;

pub(super) struct Request<'a> {
    pub(super) engine: EngineRef<'a>,
    hash: u64,
    /// Given away with a claim, unless there is a spare.
    key: Option<Key>,
    /// For a call that may go on after it has had a claim.
    spare_key: Option<Key>,
    tags: Vec<Tag>,
    address: Option<Box<Address>>,
    /// Whether it has waited for a flight, so that any other began after this call.
    has_waited: bool,
    /// Whether the flight that it waits for is too old to be trusted as a local copy is.
    is_late: bool,
    intent: Intent,
    observer: Option<CallObserver>,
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
    permit: Option<Permit>,
    /// The text of the last failure that it has waited for, and when it began to queue for that place.
    last_failure: Option<ErrorCopy>,
    queued_at: Option<Instant>,
    /// What would wake other tasks if it were dropped under the lock.
    leftovers: (Option<Notifier>, Option<Permit>),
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
        let (intent, observer) = rare.map_or((Intent::Load, None), |rare| *rare);
        let (address, tags) = key.as_ref().map(|key| engine.address(key, tags)).unwrap_or_default();
        observer.as_ref().inspect(|observer| observer.has_tags(&tags));
        Self {
            engine,
            hash,
            key,
            observer,
            spare_key: None,
            tags,
            address: address.map(Box::new),
            has_waited: false,
            is_late: false,
            counted: !matches!(intent, Intent::Load),
            intent,
            optional,
            failures: 0,
            is_rechecking: false,
            goes_alone: false,
            permit: None,
            last_failure: None,
            queued_at: None,
            leftovers: (None, None),
        }
    }

    /// Decides what to do next. It never waits, except for the shard's lock.
    pub(super) fn step(&mut self, runs: Runs, refresh_permits: &mut RefreshPermits) -> Step<'a> {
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
            if self.observer.is_some() {
                (claim.extra().observer, claim.extra().source) =
                    (self.observer.clone(), Some(Source::Bypass));
            }
            return Step::Load(claim);
        }
        let config = &self.engine.config;
        let may_wait =
            config.wait_for_refresh.is_some() && matches!(self.intent, Intent::Refresh(_));
        if runs.detaches
            || may_wait
            || config.load_timeout.is_some()
            || self.engine.permits.is_some()
            || config.gather.is_some()
        {
            self.spare_key = self.spare_key.take().or_else(|| Some(self.key().clone()));
        }
        let is_miss = !self.counted;
        let own_key = self.engine.claims_keep_keys.then(|| self.key().clone());
        let mut step = self.decide(runs, refresh_permits);
        (self.leftovers, self.permit, self.is_rechecking) = ((None, None), None, false);
        if let (Step::Fetch(claim) | Step::Load(claim) | Step::Background(claim, _), Some(key)) =
            (&mut step, own_key)
        {
            claim.extra().key = Some(key);
        }
        if let (Step::Fetch(claim) | Step::Load(claim), Some(observer)) =
            (&mut step, &self.observer)
        {
            claim.extra().observer = Some(observer.clone());
        }
        match &mut step {
            Step::Fetch(claim) => claim.progress().is_undecided = is_miss,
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

    fn decide(&mut self, runs: Runs, refresh_permits: &mut RefreshPermits) -> Step<'a> {
        let (engine, mut refresh_permit) = (self.engine.clone(), None);
        loop {
            let mut shard = engine.memory.lock(self.hash);
            if !std::mem::replace(&mut self.counted, true) {
                shard.extra().misses += 1;
            }
            let key = self.key();
            let flight = shard.extra().flights.find(self.hash, |stored| key.matches(stored));
            let entry = shard.find(self.hash, |stored| key.matches(stored));
            let found = Found { entry: entry.map(|(at, _)| at), flight };
            let needs_links = self.observer.as_ref().is_some_and(|observer| observer.needs_links);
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
                        let may_spawn =
                            match self.refresh(shard, found, refresh_permit.as_ref(), stale) {
                                Ok(step) => return step,
                                Err(may_spawn) => may_spawn,
                            };
                        refresh_permit = refresh_permits.admit(&engine, runs, self.hash, may_spawn);
                        if refresh_permit.is_some() {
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

    fn claim(
        &mut self,
        shard: &mut Shard<'_>,
        found: Found,
        role: Role,
        load: LoadId,
        purpose: Purpose,
    ) -> Claim<'a> {
        let key = self.spare_key.take().or_else(|| self.key.take()).expect(HAS_KEY);
        let loads = shard.extra();
        let (flight, key) = match found.flight {
            Some(flight) => (loads.flights.get(flight), Some(key)),
            None => (loads.flights.open(self.hash, &mut Some(key), found.entry), None),
        };
        let ticket = flight.join(role, key);
        if !self.tags.is_empty() {
            flight.add_tags(&self.tags, self.engine.context.tags.purges_of(&self.tags));
        }
        // The others are counted when they start, or get their permit.
        if !matches!(role, Role::Queued(..))
            && (purpose == Purpose::Refresh || self.engine.permits.is_none())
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

    fn servable(&self) -> Option<Cached> {
        self.engine.servable(self.hash, self.key(), self.optional, self.observer.as_ref())
    }

    fn take_old(&mut self) -> Erased {
        match std::mem::replace(&mut self.intent, Intent::Load) {
            Intent::Refresh(due) => {
                self.engine.tell_of_hit(self.observer.as_ref(), due.provenance);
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
fn wait_for(flight: &mut Flight<EntryRef>, now: Nanos, recheck: Option<Recheck>) -> Option<Waiter> {
    let leader = flight.leader().filter(|_| !is_observing())?;
    let signal = flight.signal(now, false);
    Some(Waiter::new(Arc::clone(signal), recheck, signal.depend_on(leader)?))
}
