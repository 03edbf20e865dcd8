//! Asking the store before a load.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::context::events::event::EventKind;
use crate::engine::load::change::Change;
use crate::engine::load::claim::{Claim, Late, Purpose};
use crate::engine::load::store_progress::StoreProgress;
use crate::engine::request::step::{MAX_FAILURES, RefreshPermits, Runs, Step, Then};
use crate::engine::state::refreshes::RefreshPermit;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::signal::Completion;
use crate::memory::table::{Measures, Record};
use crate::rt::executor::{MAX_POOL_WAIT, blocks_pool_worker};
use crate::rt::timer;
use crate::store_tier::attached::AttachedTier;
use crate::store_tier::interface::{Answer, Found, Lease, Question};
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::explanation::Source;
use crate::types::time::NEVER;

/// How long a call from inside another load waits for another process. Circles of loads
/// cannot be seen across processes, so this is what breaks them.
const MAX_NESTED_WAIT: Duration = Duration::from_secs(30);

/// How long a call goes on asking while nobody has the lease and it cannot get it either: the
/// entry keeps changing, or the store's reads do not show its writes.
const MAX_UNSETTLED: Duration = Duration::from_secs(1);

const HAS_STORE: &str = "only a claim on a cache with a store goes to the store";

/// Asks the store about each claim of one run, and returns the step that follows for it.
pub(crate) async fn fetch(mut claims: Vec<Claim<'_>>, runs: Runs) -> Vec<Step<'_>> {
    let pause =
        claims.iter_mut().map(|claim| claim.progress().next_poll()).min().unwrap_or_default();
    if !pause.is_zero() {
        timer::sleep(pause).await;
    }
    claims.iter_mut().for_each(Claim::watch_for_entry);
    let questions: Vec<_> = claims.iter().filter_map(Claim::question).collect();
    let (engine, load) = (claims[0].engine.clone(), claims[0].load);
    // The user's codec runs in there.
    let answers = load.within(engine.store_tier().expect(HAS_STORE).tier.fetch(&questions));
    let mut answers = answers.await.into_iter();
    let (mut steps, mut refresh_permits) =
        (Vec::with_capacity(claims.len()), RefreshPermits::default());
    for mut claim in claims {
        let answer = claim.progress().address.as_ref().and_then(|_| answers.next());
        steps.push(claim.follow_answer(answer, pause, runs, &mut refresh_permits));
    }
    steps
}

impl<'a> Claim<'a> {
    pub(crate) fn progress(&mut self) -> &mut StoreProgress {
        self.extra.as_mut().and_then(|extra| extra.store.as_mut()).expect(HAS_STORE)
    }

    pub(crate) fn attached(&self) -> &AttachedTier {
        self.engine.store_tier().expect(HAS_STORE)
    }

    /// Begins a queued refresh that has a lease and no flight.
    pub(crate) fn start_leased(&self) -> bool {
        let progress = self.store_progress();
        progress
            .and_then(|progress| progress.lease.as_ref())
            .inspect(|lease| lease.set_renewed(true));
        progress.inspect(|_| self.attached().count_load(true)).is_some()
    }

    fn question(&self) -> Option<Question> {
        let address = self.store_progress()?.address.as_deref()?.clone();
        let is_given_up = self.ticket.filter(|_| self.awaits_value()).is_some_and(|ticket| {
            let (now, mut shard) = (self.engine.now(), self.engine.memory.lock(self.hash));
            let flight = shard.extra().flights.get(ticket.flight);
            flight.is_led_by(ticket) && flight.suspect(now).0.is_given_up
        });
        Some(Question {
            address,
            optional: self.optional,
            forced: self.purpose == Purpose::Forced,
            is_given_up,
            takes_over: self.store_progress()?.takes_over,
            liveness: self.liveness.clone(),
            wants_links: self.observer().is_some_and(|observer| observer.needs_links),
        })
    }

    /// Whether it is waiting for another holder's load, with nothing to serve.
    #[inline]
    pub(crate) fn awaits_value(&self) -> bool {
        self.store_progress().is_some_and(|progress| progress.awaits_value)
    }

    #[cold]
    pub(crate) fn give_up_on_lease(&self) {
        let address = self.store_progress().and_then(|progress| progress.address.as_ref());
        address.inspect(|address| self.attached().tier.give_up(&address.key));
    }

    /// `pause` is how long it waited before it asked.
    fn follow_answer(
        mut self,
        answer: Option<Answer>,
        pause: Duration,
        runs: Runs,
        refresh_permits: &mut RefreshPermits,
    ) -> Step<'a> {
        let limit = self.engine.config.wait_for_refresh;
        self.progress().waited += pause;
        self.progress().dependency = None;
        (self.progress().awaits_value, self.progress().takes_over) = (false, false);
        match answer.unwrap_or(Answer::Unknown) {
            Answer::Hit(found) => {
                Step::Done(self.adopt(found).map_or(Cached::Absent, Cached::Value))
            }
            Answer::Load(lease, fallback) => {
                // The store has nothing to serve, which may be due to an invalidation that was not heard.
                if fallback.is_none()
                    && self.engine.config.local_fallback
                    && self.purpose != Purpose::Forced
                {
                    self.remove_copy(false);
                }
                self.load(Some(lease), fallback)
            }
            Answer::Unknown => {
                self.progress().has_failed = true;
                self.load(None, None)
            }
            Answer::Refresh(lease, old) => {
                let Some(refresh_permit) =
                    refresh_permits.admit(&self.engine, runs, self.hash, true)
                else {
                    return Step::Done(Cached::Value(self.serve(old)));
                };
                let in_background = refresh_permit.in_background;
                lease.set_renewed(!in_background);
                let refresh = self.refresh(refresh_permit, lease, old.clone());
                if in_background
                    && old.stale
                    && limit.is_some_and(|limit| self.progress().waited < limit)
                {
                    self.progress().is_polling = true;
                    return Step::Background(refresh, Then::Fetch(self));
                }
                let old = self.serve(old);
                if in_background {
                    Step::Background(refresh, Then::Serve(old))
                } else {
                    Step::Load(refresh)
                }
            }
            Answer::Busy(lease, old) => {
                let progress = self.progress();
                progress.is_polling = true;
                if let Some(lease) = lease.filter(|&lease| lease != progress.leases_seen.0) {
                    progress.leases_seen = (lease, progress.leases_seen.1.saturating_add(1));
                }
                if lease.is_some() {
                    progress.saw_lease_at = progress.waited;
                }
                let (leases, waited) = (progress.leases_seen.1, progress.waited);
                let is_unsettled = waited - progress.saw_lease_at > MAX_UNSETTLED;
                match old {
                    Some(old) if limit.is_none_or(|limit| waited >= limit) => {
                        Step::Done(Cached::Value(self.serve(old)))
                    }
                    None if leases > MAX_FAILURES
                        || is_unsettled
                        || self.would_wait_for_itself(waited)
                        || waited > MAX_NESTED_WAIT
                            && (LoadId::is_inside_any() || blocks_pool_worker()) =>
                    {
                        self.load(None, None)
                    }
                    old => {
                        self.progress().awaits_value = old.is_none();
                        Step::Fetch(self)
                    }
                }
            }
        }
    }

    fn load(mut self, lease: Option<Lease>, fallback: Option<Found<Erased>>) -> Step<'a> {
        if self.engine.permits.is_none() {
            self.attached().count_load(self.purpose == Purpose::Forced);
        }
        self.hold(lease.filter(|_| !self.is_being_purged()));
        self.progress().fallback = fallback.map(Box::new);
        if std::mem::take(&mut self.progress().is_undecided) {
            self.engine
                .config
                .reporter
                .report(Some(self.hash), EventKind::Miss { coalesced: false });
        }
        Step::Load(self)
    }

    /// A claim that has the store's lease and no flight, so that nobody here waits for it.
    fn refresh(
        &mut self,
        refresh_permit: Arc<RefreshPermit>,
        lease: Lease,
        old: Found<Erased>,
    ) -> Self {
        if !refresh_permit.in_background {
            self.attached().count_load(true);
        }
        let mut progress =
            StoreProgress::new(self.progress().address.clone(), self.progress().keep_until);
        progress.fallback = Some(Box::new(old));
        let engine = self.engine.clone();
        let mut refresh = Self::new(
            engine,
            self.hash,
            None,
            refresh_permit.load,
            Purpose::Refresh,
            self.optional,
        );
        refresh.extra().store = Some(progress);
        (refresh.extra().refresh_permit, refresh.extra().key) =
            (Some(refresh_permit), self.key().cloned());
        // An inline refresh gives the call its answer.
        if !refresh
            .extra()
            .refresh_permit
            .as_ref()
            .is_some_and(|refresh_permit| refresh_permit.in_background)
        {
            refresh.extra().observer = self.extra().observer.take();
        }
        (refresh.extra().tags, refresh.extra().late) = (
            self.tags().to_vec(),
            self.late().map(|late| Box::new(Late::new(Arc::clone(&late.watch)))),
        );
        refresh.hold(Some(lease).filter(|_| !self.is_being_purged()));
        refresh
    }

    fn hold(&mut self, lease: Option<Lease>) {
        let address = self.store_progress().and_then(|progress| progress.address.as_ref());
        let address = address.filter(|_| lease.is_some());
        let ownership = address.map(|address| self.attached().owners.add(&address.key, self.load));
        (self.progress().ownership, self.progress().lease) = (ownership, lease);
    }

    /// Ends its lease, if it has one of its own, so that it holds up no other process while it queues.
    pub(crate) fn give_back_lease(&mut self) -> bool {
        let has_lease = self.lease().is_some_and(|lease| !lease.is_borrowed);
        if has_lease {
            self.hold(None);
            self.progress().fallback = None;
        }
        has_lease
    }

    /// The value that it refreshes under a lease, unless somebody must be told how its call ends.
    pub(crate) fn refreshed_value(&self) -> Option<Erased> {
        let is_refresh = self.purpose == Purpose::Refresh && self.observer().is_none();
        Some(self.store_progress()?.fallback.as_ref().filter(|_| is_refresh)?.value.clone())
    }

    /// If not, notes which load of this process it does wait for.
    fn would_wait_for_itself(&mut self, waited: Duration) -> bool {
        let address = self.store_progress().and_then(|progress| progress.address.as_ref());
        let Some(owner) = address.and_then(|address| self.attached().owners.of(&address.key))
        else {
            return false;
        };
        if waited > MAX_POOL_WAIT && blocks_pool_worker() {
            return true;
        }
        // Those who wait for its flight wait for the lease's owner too.
        let _inside = self.ticket.map(|_| self.load.enter());
        self.progress().dependency = Dependency::on(owner);
        self.progress().dependency.is_none()
    }

    /// Whether one of its tags is being invalidated, so that what is loaded now may come from an
    /// old value in another cache.
    fn is_being_purged(&self) -> bool {
        !self.engine.context.tags.purges_of(self.tags()).is_empty()
    }

    fn serve(self, found: Found<Erased>) -> Erased {
        self.adopt(found.map(Some)).expect("it was given a value")
    }

    /// Commits what the store had.
    fn adopt(mut self, found: Found<Option<Erased>>) -> Option<Erased> {
        let (counts, negative) = (&self.attached().counts, found.value.is_none());
        counts.hits.fetch_add(1, Relaxed);
        if found.stale || negative {
            counts.stale_hits.fetch_add(u64::from(found.stale), Relaxed);
            counts.negative_hits.fetch_add(u64::from(negative), Relaxed);
        }
        let progress = self.progress();
        (progress.keep_until, progress.expires) = (found.keep_until, Some(found.expires));
        (progress.links, progress.is_confirmed) = (found.links.clone(), true);
        self.extra().source = Some(Source::Store);
        let hit = EventKind::Hit { store: true, stale: found.stale, negative };
        self.engine.config.reporter.report(Some(self.hash), hit);
        let (_inside, value) = (self.load.enter(), found.value.as_ref().map(Erased::as_ref));
        self.learn_from_store(value, found.links.as_deref());
        self.end(self.local_copy(value), None, &|| Completion::InStore(Cached::copy_of(value)));
        found.value
    }

    /// A copy whose life only `keep_until` limits.
    pub(crate) fn local_copy(&self, value: Option<ErasedRef<'_>>) -> Change {
        Change::Store(match value {
            _ if self.attached().local_ttl == 0 && !self.engine.config.local_fallback => {
                return Change::Remove;
            }
            Some(value) => {
                self.engine.weighed(self.key().map(|key| key.value.as_ref()), value, NEVER)
            }
            None => Record {
                outcome: Cached::Absent,
                measures: Measures {
                    lifetime: NEVER,
                    weight: self.engine.negative_weight(|| self.key().map_or(0, |key| key.size())),
                },
            },
        })
    }
}
