//! The end of a claim: the outcome is stored if the claim still stands, and waiters are answered.
//!
//! Callers must be inside the claim's load, as its body was. The user's closures run here, and a
//! cached function that they call may need this very key.

use std::hint::cold_path;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::context::tags::Removing;
use crate::engine::load::change::Change;
use crate::engine::load::claim::{Claim, Purpose};
use crate::engine::load::stopwatch::Stopwatch;
use crate::engine::load::store_progress::StoreProgress;
use crate::flight::counts::Ended;
use crate::flight::loads::Ticket;
use crate::flight::signal::Completion;
use crate::memory::shard::{Admission, NewEntry};
use crate::memory::table::{Measures, Record};
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::Key;
use crate::types::error_rules::LoadError;
use crate::types::freshness::Verdict;
use crate::types::removal::RemovalCause;
use crate::types::time::{MILLISECOND, NEVER, Nanos};

const PANICKED: &str = "it panicked";
const GAVE_ERROR: &str = "it timed out or gave an error";

/// A lifetime so long that it may as well be counted from the coarse clock's last tick.
const LONG_LIFETIME: Nanos = 10_000 * MILLISECOND;

impl Claim<'_> {
    /// Whether a value needs no more than [`Claim::commit_plainly`].
    #[inline]
    pub(crate) fn commits_plainly(&self) -> bool {
        let engine = &*self.engine;
        engine.stores_plainly
            && self.purpose == Purpose::Miss
            && self.extra.is_none()
            && !engine.config.reporter.is_observed()
            && !(engine.recursions.may_pin.load(Relaxed)
                && (engine.recursions.has_pinned() || engine.pins_for(self.load).is_some()))
    }

    /// The second half of a plain miss. If the load has met anybody, it ends as any other does.
    /// `ended` is from [`Claim::read_stopwatch`].
    #[inline(always)]
    pub(crate) fn commit_plainly(&mut self, value: ErasedRef<'_>, ended: Option<Ended>) {
        let Some(ticket) = self.ticket else { return };
        self.fails_if_dropped = true;
        let (engine, hash, lifetime) = (&*self.engine, self.hash, self.engine.local.ttl);
        let (outcome, measures) =
            (Cached::Value(Erased::new(())), Measures { lifetime, weight: 1 });
        let (mut key, mut record) = (None, Some(Record { outcome, measures }));
        if let Some(Record { outcome: Cached::Value(copy), .. }) = &mut record {
            copy.assign(value);
        }
        self.fails_if_dropped = false;
        let runtime = engine.memory.runtime_here();
        if let Some(ended) = ended.filter(|ended| !ended.is_coarse || lifetime >= LONG_LIFETIME) {
            let mut shard = engine.memory.lock(hash);
            if shard.extra().flights.leave_alone(ticket, &mut key) {
                self.ticket = None;
                shard.extra().times.add(ended);
                let (expires, admission) = (ended.at.saturating_add(lifetime), Admission::Screened);
                let new = NewEntry {
                    hash,
                    expires,
                    tags: &[],
                    admission,
                    runtime,
                    has_own_lifetime: false,
                };
                shard.store_inline(new, (&mut key, &mut record), None, ended.at);
                // Both have been taken.
                mem::forget((key, record));
                return shard.finish();
            }
        }
        cold_path();
        let change = record.map_or(Change::Nothing, Change::Store);
        self.end(change, ended, &|| Completion::Done(Cached::copy_of(Some(value))));
    }

    /// `None` unless a body is running.
    #[inline]
    pub(crate) fn read_stopwatch(&self, has_failed: bool) -> Option<Ended> {
        let at = self.stopwatch.read(&self.engine.context.clock)?;
        let took = at.saturating_sub(self.began);
        // A load that hung and then failed says nothing about how long one needs.
        if !has_failed {
            self.engine.config.takeover.learn(took);
        }
        Some(Ended {
            at,
            took,
            is_coarse: self.stopwatch == Stopwatch::Coarse,
            is_failed_refresh: has_failed && self.purpose != Purpose::Miss,
        })
    }

    /// Commits a value or "not found".
    #[inline(never)]
    pub(crate) fn commit(&mut self, value: Option<ErasedRef<'_>>) {
        if self.is_shared() || self.observer().is_some() {
            let (change, ended) =
                self.prepare(value, |claim| claim.engine.change_for(claim.key(), value));
            if self.store_progress().is_some() {
                self.end_lease(&change);
            }
            self.end(change, ended, &|| Completion::Done(Cached::copy_of(value)));
        }
    }

    /// Commits an error. If the caller should get an old value instead, returns that. The error of a
    /// whole batch is not `of_key`, and is never cached.
    pub(crate) fn commit_error(&mut self, error: &dyn LoadError, of_key: bool) -> Option<Erased> {
        self.fails_if_dropped = false;
        if !self.is_shared() && self.observer().is_none() {
            return None;
        }
        let is_cut_short = self.extra.as_ref().is_some_and(|extra| extra.is_cut_short);
        let (change, ended) = self.prepare(None, |claim| match of_key && !is_cut_short {
            true => claim.engine.change_for_error(claim.key(), error, claim.optional),
            false => Change::Fail(None),
        });
        let failed = change.is_failure();
        self.end_with_error(change, ended, &|| match error.share() {
            // The waiters may have more time.
            _ if is_cut_short => Completion::Cancelled,
            Some(error) if !failed => Completion::Done(Cached::Error(error)),
            None => error.describe().map_or(Completion::Failed(None), Completion::Described),
            error => Completion::Failed(error),
        })
    }

    /// Ends a load that has panicked. It may run during the unwinding, so it compares and clones
    /// nothing. The only user code that it runs is observers and a `tracing` subscriber, whose
    /// panics are caught.
    #[cold]
    pub(crate) fn fail_in_panic(&mut self) {
        self.fails_if_dropped = false;
        let ended =
            catch_unwind(AssertUnwindSafe(|| self.stop_timing(Some(PANICKED)))).unwrap_or(None);
        self.end_lease(&Change::Fail(None));
        self.end(Change::Fail(None), ended, &|| Completion::Failed(None));
    }

    /// Lets a waiter take over. The claim may go on by itself, and then keeps no local copy.
    #[inline(never)]
    pub(crate) fn leave_flight(&mut self) {
        self.end(Change::Nothing, None, &|| Completion::Cancelled);
    }

    /// Works out the change and stops the clock. A panic in a closure is a failure of the load.
    #[inline]
    pub(crate) fn prepare(
        &mut self,
        value: Option<ErasedRef<'_>>,
        change: impl FnOnce(&Self) -> Change,
    ) -> (Change, Option<Ended>) {
        self.fails_if_dropped = true;
        // A load that only has a call observer stores nothing, and may have no key to weigh.
        let mut change = if self.is_shared() { change(self) } else { Change::Remove };
        if self.late().is_some() {
            change = self.learn_from_body(value, change);
        }
        self.fails_if_dropped = false;
        let ended = self.stop_timing(change.is_failure().then_some(GAVE_ERROR));
        (change, ended)
    }

    /// Stops the clock and tells the observers. `failure` says what went wrong. What it returns is
    /// still to be counted.
    #[inline]
    fn stop_timing(&mut self, failure: Option<&str>) -> Option<Ended> {
        let ended = self.read_stopwatch(failure.is_some()).filter(|_| self.is_shared())?;
        self.stopwatch = Stopwatch::Stopped;
        let (engine, took, refresh) = (&*self.engine, ended.took, self.purpose != Purpose::Miss);
        let span = self.extra.as_mut().and_then(|extra| extra.span.take());
        if failure.is_some() || span.is_some() || engine.config.reporter.is_observed() {
            let _entered = span.as_ref().map(|span| {
                failure.inspect(|_| span.fail());
                span.enter()
            });
            engine.config.reporter.loaded(self.hash, Duration::from_nanos(took), refresh, failure);
        }
        match engine.store_tier() {
            Some(attached) => attached.add_load(ended),
            None => return Some(ended),
        }
        None
    }

    fn end_with_error(
        &mut self,
        change: Change,
        ended: Option<Ended>,
        completion: &dyn Fn() -> Completion,
    ) -> Option<Erased> {
        self.end_lease(&change);
        if let Some(old) = change.is_failure().then(|| self.fallback_from_store()).flatten() {
            let keep = self.local_copy(Some(old.as_ref()));
            self.end(keep, ended, &|| Completion::InStore(Cached::Value(old.clone())));
            return Some(old);
        }
        let falls_back = change.is_failure()
            && match self.purpose {
                Purpose::Miss => self.engine.local.stale_if_error > 0,
                Purpose::Refresh => true,
                Purpose::Forced => false,
            };
        let key = self.end(change, ended, completion).filter(|_| falls_back)?;
        self.engine.fallback(self.hash, &key, self.observer())
    }

    /// Leaves the flight, if it is in one. Returns the key unless that went into the table.
    #[inline]
    pub(crate) fn end(
        &mut self,
        change: Change,
        ended: Option<Ended>,
        completion: &dyn Fn() -> Completion,
    ) -> Option<Key> {
        let Some(ticket) = self.ticket.take() else {
            if self.observer().is_some() && !matches!(change, Change::Nothing) {
                let expires = self
                    .store_progress()
                    .and_then(|progress| progress.expiry_of(&change, self.engine.now()));
                self.tell_observer(expires, self.is_outdated());
            }
            return None;
        };
        self.release(ticket, change, ended, completion)
    }

    /// Leaves the flight and changes the entry, in one step under the lock. The ticket leads to
    /// both, so no key is compared.
    fn release(
        &self,
        ticket: Ticket,
        mut change: Change,
        ended: Option<Ended>,
        completion: &dyn Fn() -> Completion,
    ) -> Option<Key> {
        let (engine, hash) = (&*self.engine, self.hash);
        let mut now = match (&change, ended) {
            (Change::Nothing, _) => 0,
            (_, Some(ended)) if !ended.is_coarse => ended.at,
            (Change::Store(record), Some(ended)) if record.measures.lifetime >= LONG_LIFETIME => {
                ended.at
            }
            _ => engine.now(),
        };
        let mut copy_expires = None;
        let expires = match self.store_progress() {
            Some(progress) => {
                let expires = progress.expiry_of(&change, now);
                (change, copy_expires) = self.as_copy(change, progress, now);
                expires
            }
            None => change.record().map(|record| now.saturating_add(record.measures.lifetime)),
        };
        let all_tags = self.late().map(|_| self.provenance(None, false).tags);
        let (is_answer, replaces) = (
            !matches!(change, Change::Nothing),
            matches!(change, Change::Store(_) | Change::Remove),
        );

        // Before this load's own outcome is stored, which the pinned ones could evict.
        let outermost = engine.pins_for(self.load);
        if outermost.is_none() {
            engine.unpin(self.load);
        }
        let runtime = engine.memory.runtime_here();
        // Declared before the shard, so that a panic drops them after the lock.
        let (key, mut departure);
        let mut shard = engine.memory.lock(hash);
        let loads = shard.extra();
        loads.failures += u64::from(change.is_failure());
        ended.inspect(|&ended| loads.times.add(ended));
        let is_outdated = is_answer && self.is_outdated();
        (key, departure) = loads.flights.leave(ticket, replaces && !is_outdated);

        let mut applies = departure.may_store && is_answer && !is_outdated;
        let old = departure.entry.and_then(|at| Some((at, shard.get(hash, at)?)));
        if let Some((_, entry)) = old.filter(|_| applies) {
            if ended.is_some_and(|ended| ended.is_coarse) {
                now = engine.now();
            }
            if change.is_failure()
                && entry.header().has_value()
                && engine.judge(entry, now) != Verdict::Dead
            {
                entry.header().pause.start(now, engine.config.retry_after);
                applies = false;
            }
        }
        let old = old.map(|(at, _)| at);
        let key = if applies && matches!(change, Change::Store(_) | Change::Fail(Some(_))) {
            let record = change.into_record().expect("it has one");
            let expires = copy_expires.unwrap_or(now.saturating_add(record.measures.lifetime));
            let admission =
                if outermost.is_some() { Admission::Pinned } else { Admission::Screened };
            let new = NewEntry {
                hash,
                expires,
                tags: all_tags.as_deref().unwrap_or(self.tags()),
                admission,
                runtime,
                has_own_lifetime: false,
            };
            let stored = shard.store(new, (key.value, record), old, now);
            if let Some((outermost, stored)) = outermost.zip(stored) {
                engine.recursions.pin(outermost, hash, stored);
            }
            if !departure.is_last {
                shard.extra().flights.get(ticket.flight).entry = stored;
            }
            None
        } else {
            // What is not stored stays in `change`, to be dropped after the lock.
            match old {
                Some(old) if applies && matches!(change, Change::Remove) => {
                    shard.remove(old, RemovalCause::Replaced, now);
                }
                Some(old) => {
                    let is_led = shard.extra().flights.is_led(hash, old);
                    shard
                        .get(hash, old)
                        .filter(|_| !is_led)
                        .inspect(|entry| entry.header().set_refreshing(false));
                }
                None => {}
            }
            Some(key)
        };
        shard.unlock().after(|| {
            departure.waiters.notify(&|| (completion(), self.provenance(expires, is_outdated)))
        });
        if is_answer && self.extra.is_some() {
            self.tell_observer(expires, is_outdated);
        }
        if self.purpose == Purpose::Forced && replaces {
            engine.purge_followers_of_key(hash, self.store_key(), Removing::Promptly);
        }
        key
    }

    /// Makes a change into one for the memory in front of a store, and says when its copy expires.
    fn as_copy(
        &self,
        mut change: Change,
        progress: &StoreProgress,
        now: Nanos,
    ) -> (Change, Option<Nanos>) {
        let Some(expires) = progress.expiry_of(&change, now) else { return (change, None) };
        let followed = self
            .late()
            .and_then(|late| late.followed.as_deref())
            .filter(|_| !progress.is_confirmed);
        let keep_until =
            progress.keep_until.min(followed.map_or(NEVER, |followed| followed.trusted_until));
        // A stale value from the store is kept for a moment although it has expired.
        let until = if progress.expires.is_some() { keep_until } else { keep_until.min(expires) };
        if until <= now && !(self.engine.config.local_fallback && change.value().is_some()) {
            return (change.kept_until(now, now), None);
        }
        if let Some(record) = change.record_mut() {
            record.measures.lifetime = expires;
        }
        (change, Some(until))
    }
}
