//! One call's search for one key: serve, wait, or claim the load.

use std::time::Duration;

use crate::context::events::event::EventKind;
use crate::context::events::reporter::is_observing;
use crate::context::tags::Tag;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::read::{Intent, Miss, Use};
use crate::engine::remote::Remote;
use crate::engine::tier::Address;
use crate::engine::{Engine, EngineRef, Shard, bypassed};
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::signal::{Landing, Waiter};
use crate::flight::{Flight, Role};
use crate::rt::executor;
use crate::types::outcome::{Cacheable, Cached};
use crate::types::time::{MILLISECOND, Nanos};

/// A call runs the body by itself once this many loads that it waited for have failed.
pub(super) const MAX_FAILURES: u8 = 2;

/// A refresh that its runtime has not started for this long is run by the next caller. That
/// runtime may be idle, as one is between two calls of `block_on`.
const MAX_QUEUED: Nanos = 1_000 * MILLISECOND;

pub(super) struct Seeker<'a, K, V> {
    pub(super) engine: EngineRef<'a, K, V>,
    hash: u64,
    /// Given away with a claim, unless the call goes on after that.
    key: Option<K>,
    same: fn(&K, &K) -> bool,
    tags: Vec<Tag>,
    address: Option<Box<Address>>,
    /// Whether it has waited for a flight, so that any other began after this call.
    has_waited: bool,
    /// Whether the flight that it waits for is too old to be trusted as a local copy is.
    is_late: bool,
    intent: Intent<V>,
    /// Whether the caller can return `None`.
    optional: bool,
    failures: u8,
    /// Whether the statistics have this call yet.
    counted: bool,
}

pub(super) enum Step<'a, K: Cacheable, V: Cacheable> {
    Done(Cached<V>),
    /// Pass how the load ended to [`Seeker::landed`]. With a limit, call
    /// [`Seeker::gave_up`] once that has passed.
    Wait(Waiter<V>, Option<Duration>),
    /// Pass this to [`consult`](super::remote::consult), which gives the next step.
    Consult(Claim<'a, K, V>),
    /// Load, and return the outcome.
    Load(Claim<'a, K, V>),
    /// Spawn this refresh, and then take the other step.
    Background(Claim<'a, K, V>, Then<'a, K, V>),
}

pub(super) enum Then<'a, K: Cacheable, V: Cacheable> {
    Consult(Claim<'a, K, V>),
    Serve(V),
    Wait(Waiter<V>, Duration),
}

/// What the driver of a seeker can do with a claim.
#[derive(Clone, Copy)]
pub(super) struct Means {
    /// The run of the body that a claim of [`Step::Load`] would be for.
    pub(super) load: LoadId,
    /// The run that one of [`Step::Background`] would be for, if the driver can spawn.
    pub(super) background: Option<LoadId>,
    /// Whether it would spawn a [`Step::Load`], and might have to seek again.
    pub(super) detaches: bool,
}

impl Means {
    /// `owns_arguments` is whether the front can make a body that borrows nothing.
    #[inline]
    pub(super) fn new<K, V>(engine: &Engine<K, V>, owns_arguments: bool) -> Self {
        Self {
            load: LoadId::new(),
            background: owns_arguments.then(LoadId::new),
            detaches: owns_arguments && engine.config.detach && executor::can_spawn(),
        }
    }
}

impl<'a, K: Cacheable, V: Cacheable> Seeker<'a, K, V> {
    #[inline]
    pub(super) fn new(
        engine: EngineRef<'a, K, V>,
        miss: Miss<K, V>,
        tags: Vec<String>,
        optional: bool,
    ) -> Self {
        let Miss { hash, key, same, intent } = miss;
        let (address, tags) = engine.address(&key, tags);
        let address = address.map(Box::new);
        let counted = !matches!(intent, Intent::Load);
        Self {
            engine,
            hash,
            key: Some(key),
            same,
            tags,
            address,
            has_waited: false,
            is_late: false,
            intent,
            optional,
            failures: 0,
            counted,
        }
    }

    /// Decides what to do next. It never waits, except for the shard's lock.
    #[inline]
    pub(super) fn step(&mut self, means: Means) -> Step<'a, K, V> {
        if bypassed() {
            return Step::Load(self.unclaimed(means));
        }
        let is_miss = !self.counted;
        let mut step = self.seek(means);
        match &mut step {
            Step::Consult(claim) => claim.remote().is_undecided = is_miss,
            step if is_miss => {
                let coalesced = matches!(step, Step::Wait(..));
                self.engine.config.reporter.report(Some(self.hash), EventKind::Miss { coalesced });
            }
            _ => {}
        }
        step
    }

    #[inline]
    fn seek(&mut self, means: Means) -> Step<'a, K, V> {
        let engine = self.engine.clone();
        loop {
            let mut shard = engine.memory.lock(self.hash);
            if !std::mem::replace(&mut self.counted, true) {
                shard.extra().misses += 1;
            }
            let entry = shard.find(self.hash, self.matches()).map(|(_, entry)| entry);
            let use_now =
                entry.map_or(Use::Load, |entry| engine.use_of(entry, self.optional, engine.now()));
            match self.intent {
                Intent::Load if use_now != Use::Load => {
                    // A load ended since the read. Values are cloned outside the lock.
                    drop(shard);
                    if let Some(cached) = self.servable() {
                        return Step::Done(cached);
                    }
                }
                Intent::Refresh { expires, stale, .. } => {
                    let unchanged = entry.is_some_and(|entry| entry.header.expires() == expires);
                    if unchanged && !matches!(use_now, Use::Serve { .. }) {
                        return self.refresh(shard, means, stale);
                    }
                    drop(shard);
                    let old = self.take_old();
                    return Step::Done(self.servable().unwrap_or(Cached::Value(old)));
                }
                Intent::Load | Intent::Force => return self.load(shard, means),
            }
        }
    }

    #[inline]
    fn load(&mut self, mut shard: Shard<'_, K, V>, means: Means) -> Step<'a, K, V> {
        let loads = shard.extra();
        let mut role = Role::Leader { load: means.load, queued: None };
        if !self.engine.config.single_flight || self.failures >= MAX_FAILURES {
            role = Role::Solo;
        } else if let Some(flight) = loads.flights.find(self.hash, self.matches()) {
            if flight.queued_since().is_some() {
                // Its runtime may be idle or busy, and this call cannot do without a value.
                flight.revoke();
            } else if flight.leader().is_some() {
                let Some(waiter) = wait_for(flight) else {
                    return Step::Load(self.unclaimed(means));
                };
                self.is_late =
                    self.engine.shared().is_some() && flight.trusted_until <= self.engine.now();
                loads.coalesced +=
                    u64::from(self.failures == 0 && matches!(self.intent, Intent::Load));
                return Step::Wait(waiter, None);
            }
        }
        let purpose =
            if matches!(self.intent, Intent::Load) { Purpose::Miss } else { Purpose::Forced };
        let mut claim = self.claim(&mut shard, role, means.load, purpose, means.detaches);
        drop(shard);
        let Some(shared) = self.engine.shared() else { return Step::Load(claim) };
        let keep_until = self.engine.now().saturating_add(shared.local_ttl);
        claim.remote = Some(Remote::new(self.hash, self.address.as_deref().cloned(), keep_until));
        Step::Consult(claim)
    }

    fn refresh(&mut self, mut shard: Shard<'_, K, V>, means: Means, stale: bool) -> Step<'a, K, V> {
        let config = &self.engine.config;
        let patience = config.wait_for_refresh.filter(|_| stale);
        let mut background = self.engine.background(means);
        let now = self.engine.now();
        let flight = shard.extra().flights.find(self.hash, self.matches());
        if let Some(flight) = flight.filter(|flight| flight.leader().is_some()) {
            if flight.queued_since().is_none_or(|since| now.saturating_sub(since) < MAX_QUEUED) {
                return match patience.and_then(|_| wait_for(flight)) {
                    Some(waiter) => Step::Wait(waiter, patience),
                    None => Step::Done(Cached::Value(self.take_old())),
                };
            }
            flight.revoke();
            background = None;
        }
        let Some(load) = background else {
            let role = Role::Leader { load: means.load, queued: None };
            return Step::Load(self.claim(
                &mut shard,
                role,
                means.load,
                Purpose::Refresh,
                means.detaches,
            ));
        };
        let role = Role::Leader { load, queued: Some(now) };
        let claim = self.claim(&mut shard, role, load, Purpose::Refresh, patience.is_some());
        let waiter = patience
            .and(claim.ticket)
            .and_then(|ticket| wait_for(shard.extra().flights.of(ticket)));
        Step::Background(
            claim,
            match waiter.zip(patience) {
                Some((waiter, patience)) => Then::Wait(waiter, patience),
                None => Then::Serve(self.take_old()),
            },
        )
    }

    #[inline]
    fn claim(
        &mut self,
        shard: &mut Shard<'_, K, V>,
        role: Role,
        load: LoadId,
        purpose: Purpose,
        goes_on: bool,
    ) -> Claim<'a, K, V> {
        let queued = matches!(role, Role::Leader { queued: Some(_), .. });
        let leads_now = matches!(role, Role::Leader { .. }) && !queued;
        let entry =
            shard.find(self.hash, self.matches()).filter(|_| leads_now).map(|(slot, _)| slot);
        let loads = shard.extra();
        let flight = match loads.flights.find(self.hash, self.matches()) {
            Some(flight) => flight,
            None => {
                let key = if goes_on { self.key.clone() } else { self.key.take() };
                loads.flights.open(self.hash, key.expect(HAS_KEY))
            }
        };
        let ticket = flight.board(role);
        if let Some(shared) = self.engine.shared().filter(|_| leads_now) {
            let trusted = shared.local_ttl.min(self.engine.local.ttl);
            flight.trusted_until = self.engine.now().saturating_add(trusted);
        }
        if !self.tags.is_empty() {
            flight.add_tags(&self.tags, self.engine.realm.tags.purges_of(&self.tags));
        }
        if !queued {
            loads.started += 1;
            loads.refreshes += u64::from(purpose != Purpose::Miss);
        }
        if let Some(slot) = entry {
            shard.entry(slot).header.set_refreshing(true);
        }
        Claim::new(
            self.engine.clone(),
            Some(ticket),
            load,
            purpose,
            self.same,
            self.tags.clone(),
            self.optional,
        )
    }

    /// A load whose outcome goes to its caller alone: it is inside the load that it would
    /// have waited for.
    fn unclaimed(&self, means: Means) -> Claim<'a, K, V> {
        Claim::new(
            self.engine.clone(),
            None,
            means.load,
            Purpose::Miss,
            self.same,
            Vec::new(),
            self.optional,
        )
    }

    /// The answer that the load which this call waited for gives it, if any.
    pub(super) fn landed(&mut self, landing: &Landing<V>) -> Option<Cached<V>> {
        let is_first = !std::mem::replace(&mut self.has_waited, true);
        let falls_back = match self.intent {
            // That load began before the refresh was asked for, and the next one did not.
            Intent::Force if is_first => return None,
            Intent::Force => false,
            Intent::Load => self.engine.local.stale_if_error > 0,
            Intent::Refresh { .. } => {
                self.intent = Intent::Load;
                true
            }
        };
        match landing {
            // It may be from before another process's invalidation, or have expired on its way.
            Landing::Done(_) | Landing::Shared(_) if is_first && self.is_late => None,
            Landing::Shared(Cached::Value(_))
                if is_first && self.engine.config.ttl_from.is_some() =>
            {
                None
            }
            Landing::Done(Cached::Absent) | Landing::Shared(Cached::Absent) if !self.optional => {
                None
            }
            Landing::Done(cached) | Landing::Shared(cached) => Some(cached.clone()),
            Landing::Cancelled => None,
            Landing::Failed(error) => {
                self.failures += 1;
                let old =
                    falls_back.then(|| self.engine.fallback(self.hash, self.matches())).flatten();
                old.map(Cached::Value).or_else(|| error.clone().map(Cached::Error))
            }
        }
    }

    /// Stops waiting for a refresh. The old value is looked up again, as time has passed.
    pub(super) fn gave_up(&mut self) -> Option<Cached<V>> {
        self.intent = Intent::Load;
        self.servable()
    }

    fn servable(&self) -> Option<Cached<V>> {
        self.engine.servable(self.hash, self.matches(), self.optional)
    }

    fn take_old(&mut self) -> V {
        match std::mem::replace(&mut self.intent, Intent::Load) {
            Intent::Refresh { old, .. } => old,
            Intent::Load | Intent::Force => unreachable!("only a refresh has an old value"),
        }
    }

    fn matches(&self) -> impl Fn(&K) -> bool + use<'_, K, V> {
        let (key, same) = (self.key.as_ref().expect(HAS_KEY), self.same);
        move |stored| same(stored, key)
    }
}

const HAS_KEY: &str = "a call that goes on has kept its key";

/// `None` if the flight's leader is itself waiting for this call, as it may be for an observer's.
fn wait_for<K, V>(flight: &mut Flight<K, V>) -> Option<Waiter<V>> {
    let dependency = Dependency::on(flight.leader().filter(|_| !is_observing())?)?;
    Some(Waiter::new(flight.signal(), dependency))
}
