//! A claim on a cache that has a store: ask the store before loading, and tell it afterwards.
//!
//! The memory in front keeps a value only while it is plainly fresh. Every decision about
//! windows is made on what the store holds, so all processes make the same one.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::context::events::event::EventKind;
use crate::engine::change::Change;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::holders::Holding;
use crate::engine::seeker::{MAX_FAILURES, Means, Step, Then};
use crate::engine::shared::Counts;
use crate::engine::tier::{Address, Answer, Content, Ending, Found, Lease, Published, Question};
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::signal::Landing;
use crate::memory::entry::{Pause, Record};
use crate::rt::executor;
use crate::types::error_rules::ErrorRules;
use crate::types::outcome::{Cacheable, Cached};
use crate::types::time::Nanos;

/// How often the store is asked whether another process has finished its load.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

/// How long a call from inside another load waits for another process. Circles of loads
/// cannot be seen across processes, so this is what breaks them.
const MAX_NESTED_WAIT: Duration = Duration::from_secs(30);

/// How long a call goes on asking while nobody has the lease and it cannot get it either: the
/// entry keeps changing, or the store's reads do not show its writes.
const MAX_UNSETTLED: Duration = Duration::from_secs(1);

/// What a claim knows of the store.
pub(super) struct Remote<V> {
    pub(super) hash: u64,
    /// Whether observers have yet to hear if its call is a hit or a miss.
    pub(super) is_undecided: bool,
    /// `None` for a key that the store cannot have.
    address: Option<Address>,
    lease: Option<Lease>,
    holding: Option<Holding>,
    /// On the load of this process that has the lease.
    dependency: Option<Dependency>,
    fallback: Option<Found<V>>,
    /// How long the outcome may be kept in memory.
    pub(super) keep_until: Nanos,
    /// The last lease that this claim waited for, and how many it has.
    holders: (u128, u8),
    is_polling: bool,
    waited: Duration,
    /// How long it had waited when it last saw somebody's lease.
    saw_holder_at: Duration,
}

impl<V> Remote<V> {
    pub(super) fn new(hash: u64, address: Option<Address>, keep_until: Nanos) -> Box<Self> {
        Box::new(Self {
            hash,
            is_undecided: false,
            address,
            lease: None,
            holding: None,
            dependency: None,
            fallback: None,
            keep_until,
            holders: (0, 0),
            is_polling: false,
            waited: Duration::ZERO,
            saw_holder_at: Duration::ZERO,
        })
    }

    fn next_poll(&self) -> Duration {
        if self.is_polling {
            (self.waited / 2).clamp(FIRST_POLL, LAST_POLL)
        } else {
            Duration::ZERO
        }
    }
}

const IS_SHARED: &str = "only a claim on a shared cache goes to the store";

/// Asks the store about each claim, and returns the step that follows for it.
pub(super) fn consult<'a, K: Cacheable, V: Cacheable>(
    mut claims: Vec<Claim<'a, K, V>>,
    means: Means,
) -> BoxFuture<'a, Vec<Step<'a, K, V>>> {
    Box::pin(async move {
        let pause =
            claims.iter_mut().map(|claim| claim.remote().next_poll()).min().unwrap_or_default();
        if !pause.is_zero() {
            executor::sleep(pause).await;
        }
        let questions: Vec<_> = claims.iter().filter_map(Claim::question).collect();
        let engine = claims[0].engine.clone();
        let mut answers =
            engine.shared().expect(IS_SHARED).tier.consult(&questions).await.into_iter();
        let follow = |mut claim: Claim<'a, K, V>| {
            claim.remote().waited += pause;
            let answer = claim.remote().address.as_ref().and_then(|_| answers.next());
            claim.follow(answer.unwrap_or(Answer::Unknown), means)
        };
        claims.into_iter().map(follow).collect()
    })
}

/// Writes what loads have returned under their leases, and then settles their claims.
pub(super) fn publish<'a, K: Cacheable, V: Cacheable>(
    loads: Vec<(Claim<'a, K, V>, Option<V>)>,
) -> BoxFuture<'a, Vec<Option<V>>> {
    let prepare = |(claim, value): (Claim<'a, K, V>, Option<V>)| {
        let loaded = Ok::<_, std::convert::Infallible>(value);
        let (mut claim, change) = claim.with_change_for(&loaded, &ErrorRules::default());
        let Ok(value) = loaded;
        claim.close_flight();
        (claim.remote.as_mut().and_then(|remote| remote.lease.take()), (claim, change, value))
    };
    let (mut leases, loads): (Vec<_>, Vec<_>) = loads.into_iter().map(prepare).unzip();
    Box::pin(async move {
        let leased: Vec<_> = leases.iter().map(Option::is_some).collect();
        let outcomes = leases
            .iter_mut()
            .zip(&loads)
            .filter_map(|(lease, (_, change, _))| Some((lease.take()?, change.content())));
        let (outcomes, engine) = (outcomes.collect(), loads[0].0.engine.clone());
        let mut published =
            engine.shared().expect(IS_SHARED).tier.publish(outcomes).await.into_iter();
        let settle = |((claim, change, value), leased): ((Claim<'a, K, V>, _, _), bool)| {
            claim.published(
                change,
                &value,
                leased.then(|| published.next()).flatten().unwrap_or(Published::Unshared),
            );
            value
        };
        loads.into_iter().zip(leased).map(settle).collect()
    })
}

impl<V> Change<V> {
    /// What the store gets. Errors stay in memory.
    pub(super) fn content(&self) -> Content<'_, V> {
        match self {
            Self::Store(Record::Error(_), _) | Self::Remove | Self::Fail(_) | Self::Nothing => None,
            Self::Store(record, lifetime) => Some((record.value(), *lifetime)),
        }
    }
}

impl<'a, K: Cacheable, V: Cacheable> Claim<'a, K, V> {
    /// Whether an outcome that is no error goes to [`publish`].
    pub(super) fn has_lease(&self) -> bool {
        self.remote.as_ref().is_some_and(|remote| remote.lease.is_some())
    }

    /// Begins a queued refresh that has no flight.
    pub(super) fn start_remote(&self) -> bool {
        self.remote
            .iter()
            .flat_map(|remote| &remote.lease)
            .for_each(|lease| lease.set_renewed(true));
        self.remote.is_some()
    }

    /// Without local copies nothing tells this process of an invalidation. The write shows
    /// whether there was one before it, so only callers who came before it may share the outcome.
    fn close_flight(&self) {
        if let Some(ticket) = self.ticket
            && self.engine.shared().is_some_and(|shared| shared.local_ttl == 0)
        {
            self.engine.memory.lock(ticket.hash).extra().flights.of(ticket).revoke();
        }
    }

    pub(super) fn remote(&mut self) -> &mut Remote<V> {
        self.remote.as_mut().expect(IS_SHARED)
    }

    fn counts(&self) -> &Counts {
        &self.engine.shared().expect(IS_SHARED).counts
    }

    fn question(&self) -> Option<Question> {
        let address = self.remote.as_ref()?.address.clone()?;
        Some(Question { address, optional: self.optional, forced: self.purpose == Purpose::Forced })
    }

    fn follow(mut self, answer: Answer<V>, means: Means) -> Step<'a, K, V> {
        let patience = self.engine.config.wait_for_refresh;
        self.remote().dependency = None;
        match answer {
            Answer::Hit(found) => {
                Step::Done(self.adopt(found).map_or(Cached::Absent, Cached::Value))
            }
            Answer::Load(lease, fallback) => self.load(Some(lease), fallback),
            Answer::Unknown => self.load(None, None),
            Answer::Refresh(lease, old) => {
                let background = self.engine.background(means);
                lease.set_renewed(background.is_none());
                let refresh = self.refresh(background.unwrap_or(self.load), lease, old.clone());
                if background.is_some()
                    && old.stale
                    && patience.is_some_and(|patience| self.remote().waited < patience)
                {
                    self.remote().is_polling = true;
                    return Step::Background(refresh, Then::Consult(self));
                }
                let old = self.serve(old);
                if background.is_some() {
                    Step::Background(refresh, Then::Serve(old))
                } else {
                    Step::Load(refresh)
                }
            }
            Answer::Busy(holder, old) => {
                let remote = self.remote();
                remote.is_polling = true;
                if let Some(holder) = holder.filter(|&holder| holder != remote.holders.0) {
                    remote.holders = (holder, remote.holders.1.saturating_add(1));
                }
                if holder.is_some() {
                    remote.saw_holder_at = remote.waited;
                }
                let (holders, waited) = (remote.holders.1, remote.waited);
                let is_unsettled = waited - remote.saw_holder_at > MAX_UNSETTLED;
                match old {
                    Some(old) if patience.is_none_or(|patience| waited >= patience) => {
                        Step::Done(Cached::Value(self.serve(old)))
                    }
                    None if holders > MAX_FAILURES
                        || is_unsettled
                        || self.would_wait_for_itself()
                        || waited > MAX_NESTED_WAIT && LoadId::is_inside_any() =>
                    {
                        self.load(None, None)
                    }
                    _ => Step::Consult(self),
                }
            }
        }
    }

    fn load(mut self, lease: Option<Lease>, fallback: Option<Found<V>>) -> Step<'a, K, V> {
        self.counts().loads.fetch_add(1, Relaxed);
        self.counts().refreshes.fetch_add(u64::from(self.purpose == Purpose::Forced), Relaxed);
        self.hold(lease.filter(|_| !self.is_being_purged()));
        self.remote().fallback = fallback;
        if self.remote().is_undecided {
            self.engine.config.reporter.report(self.hash(), EventKind::Miss { coalesced: false });
        }
        Step::Load(self)
    }

    /// A claim that has the store's lease and no flight, so that nobody here waits for it.
    fn refresh(&mut self, load: LoadId, lease: Lease, old: Found<V>) -> Self {
        self.counts().loads.fetch_add(1, Relaxed);
        self.counts().refreshes.fetch_add(1, Relaxed);
        let mut remote = Remote::new(self.remote().hash, self.remote().address.clone(), 0);
        remote.fallback = Some(old);
        let mut refresh = Self::new(
            self.engine.clone(),
            None,
            load,
            Purpose::Refresh,
            self.same,
            Vec::new(),
            self.optional,
        );
        refresh.remote = Some(remote);
        refresh.hold(Some(lease).filter(|_| !self.is_being_purged()));
        refresh
    }

    fn hold(&mut self, lease: Option<Lease>) {
        let (shared, remote) = self.engine.shared().zip(self.remote.as_mut()).expect(IS_SHARED);
        let address = remote.address.as_ref().filter(|_| lease.is_some());
        remote.holding = address.map(|address| shared.holders.add(&address.key, self.load));
        remote.lease = lease;
    }

    /// If not, notes which load of this process it does wait for.
    fn would_wait_for_itself(&mut self) -> bool {
        let (shared, remote) = self.engine.shared().zip(self.remote.as_mut()).expect(IS_SHARED);
        let Some(holder) =
            remote.address.as_ref().and_then(|address| shared.holders.of(&address.key))
        else {
            return false;
        };
        // Those who wait for its flight wait for the holder too.
        let _inside = self.ticket.map(|_| self.load.enter());
        remote.dependency = Dependency::on(holder);
        remote.dependency.is_none()
    }

    /// See [`Purge`](crate::context::tags::Purge): what is loaded now may come from an old value.
    fn is_being_purged(&self) -> bool {
        !self.engine.realm.tags.purges_of(&self.tags).is_empty()
    }

    fn serve(self, Found { value, stale, dies, keep_until }: Found<V>) -> V {
        self.adopt(Found { value: Some(value), stale, dies, keep_until })
            .expect("it was given a value")
    }

    /// Settles with what the store had.
    fn adopt(mut self, found: Found<Option<V>>) -> Option<V> {
        let counts = self.counts();
        counts.hits.fetch_add(1, Relaxed);
        counts.stale_hits.fetch_add(u64::from(found.stale), Relaxed);
        counts.negative_hits.fetch_add(u64::from(found.value.is_none()), Relaxed);
        self.remote().keep_until = found.keep_until;
        let hit =
            EventKind::Hit { store: true, stale: found.stale, negative: found.value.is_none() };
        self.engine.config.reporter.report(self.hash(), hit);
        let change = self.copy_of(found.value.as_ref());
        self.end(change, &|| Landing::Shared(cached(&found.value)));
        found.value
    }

    /// A copy whose life only `keep_until` limits.
    fn copy_of(&self, value: Option<&V>) -> Change<V> {
        let record = match value {
            _ if self.engine.shared().is_none_or(|shared| shared.local_ttl == 0) => {
                return Change::Remove;
            }
            Some(value) => self.engine.weighed(value, None),
            None => Record::Absent,
        };
        Change::Store(record, crate::types::time::NEVER)
    }

    fn published(mut self, change: Change<V>, value: &Option<V>, published: Published) {
        self.drop_copy_of_refreshed();
        match published {
            Published::Stored(keep_until) => {
                self.remote().keep_until = keep_until;
                self.end(change, &|| Landing::Shared(cached(value)))
            }
            // Waiters may have come after the invalidation, which this process had not heard of.
            Published::Overtaken => self.end(Change::Remove, &|| Landing::Cancelled),
            Published::Unshared => self.end(change, &|| Landing::Done(cached(value))),
        };
    }

    /// A refresh has no flight to store through, so the next call reads the store.
    fn drop_copy_of_refreshed(&mut self) {
        if let (None, Some(address)) =
            (self.ticket, self.remote.as_ref().and_then(|remote| remote.address.as_ref()))
        {
            self.engine.remove_copy(&address.key);
        }
    }

    /// Ends the lease of a load that gave an error. If the caller gets the store's old value
    /// instead, returns that, and the change that keeps it here while loads pause.
    pub(super) fn end_lease(&mut self, change: &Change<V>) -> Option<(V, Change<V>)> {
        let failed = matches!(change, Change::Fail(_));
        if let Some(lease) = self.remote.as_mut()?.lease.take() {
            lease.end(if failed { Ending::Failed } else { Ending::Gone });
        }
        if !failed {
            self.drop_copy_of_refreshed();
            return None;
        }
        self.counts().failures.fetch_add(1, Relaxed);
        let (now, pause) = (self.engine.now(), self.engine.config.retry_after.min(Pause::MAX));
        let old = self
            .remote()
            .fallback
            .take()
            .filter(|old| now < old.dies && self.purpose != Purpose::Forced)?;
        let remote = self.remote();
        remote.keep_until = remote.keep_until.min(old.dies).min(now.saturating_add(pause));
        let change = self.copy_of(Some(&old.value));
        Some((old.value, change))
    }
}

fn cached<V: Clone>(value: &Option<V>) -> Cached<V> {
    value.clone().map_or(Cached::Absent, Cached::Value)
}
