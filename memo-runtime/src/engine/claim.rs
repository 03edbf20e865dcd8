//! The right to load a key and store the outcome, which an invalidation can take away.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::context::events::span::LoadSpan;
use crate::context::tags::Tag;
use crate::engine::EngineRef;
use crate::engine::change::Change;
use crate::engine::measure::Timing;
use crate::engine::remote::Remote;
use crate::flight::cycles::LoadId;
use crate::flight::signal::Landing;
use crate::flight::{Departure, Ticket};
use crate::memory::shard::{Admission, NewEntry};
use crate::types::error_rules::ErrorRules;
use crate::types::freshness::Verdict;
use crate::types::outcome::{Cacheable, Cached, Loaded, SharedError};
use crate::types::removal::RemovalCause;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Miss,
    /// The caller has a value, which it serves if the load fails.
    Refresh,
    /// The caller asked for this load, and wants to hear of its failure.
    Forced,
}

/// Dropped before it is settled, it lets a waiter take over.
pub(super) struct Claim<'a, K: Cacheable, V: Cacheable> {
    pub(super) engine: EngineRef<'a, K, V>,
    /// `None` once settled, and for a load that stores nothing.
    pub(super) ticket: Option<Ticket>,
    pub(super) load: LoadId,
    pub(super) purpose: Purpose,
    pub(super) same: fn(&K, &K) -> bool,
    pub(super) tags: Vec<Tag>,
    pub(super) optional: bool,
    pub(super) remote: Option<Box<Remote<V>>>,
    pub(super) timing: Timing,
    pub(super) span: Option<LoadSpan>,
}

pub(super) const PANICKED: &str = "it panicked";
pub(super) const GAVE_ERROR: &str = "it timed out or gave an error";

impl<'a, K: Cacheable, V: Cacheable> Claim<'a, K, V> {
    #[inline]
    pub(super) fn new(
        engine: EngineRef<'a, K, V>,
        ticket: Option<Ticket>,
        load: LoadId,
        purpose: Purpose,
        same: fn(&K, &K) -> bool,
        tags: Vec<Tag>,
        optional: bool,
    ) -> Self {
        Self {
            engine,
            ticket,
            load,
            purpose,
            same,
            tags,
            optional,
            remote: None,
            timing: Timing::NotBegun,
            span: None,
        }
    }

    /// The key's hash, unless the load stores nothing.
    #[inline]
    pub(super) fn hash(&self) -> Option<u64> {
        self.ticket.map(|ticket| ticket.hash).or(self.remote.as_ref().map(|remote| remote.hash))
    }

    /// Whether the load is one that `detach` should move to a task.
    pub(super) fn is_worth_detaching(&self) -> bool {
        self.ticket.is_some() && self.purpose != Purpose::Refresh
    }

    /// The same claim, for a task that may outlive the call.
    pub(super) fn into_static(mut self) -> Claim<'static, K, V> {
        let (engine, tags) =
            (EngineRef::Shared(self.engine.to_arc()), std::mem::take(&mut self.tags));
        let (ticket, remote) = (self.ticket.take(), self.remote.take());
        Claim {
            engine,
            ticket,
            load: self.load,
            purpose: self.purpose,
            same: self.same,
            tags,
            optional: self.optional,
            remote,
            timing: self.timing,
            span: self.span.take(),
        }
    }

    /// Begins a background refresh, and tells whether it is still wanted.
    pub(super) fn start(&self) -> bool {
        let Some(ticket) = self.ticket else { return self.start_remote() };
        let mut shard = self.engine.memory.lock(ticket.hash);
        let loads = shard.extra();
        let Some(key) = loads.flights.of(ticket).start().cloned() else { return false };
        loads.started += 1;
        loads.refreshes += 1;
        if let Some((_, entry)) = shard.find(ticket.hash, |stored| (self.same)(stored, &key)) {
            entry.header.set_refreshing(true);
        }
        drop(shard);
        true
    }

    /// Stores the outcome if the claim still stands, and answers the waiters. If the load
    /// failed and the caller should get an old value instead, returns that.
    #[inline]
    pub(super) fn settle<E>(self, outcome: &Loaded<V, E>, errors: &ErrorRules<E>) -> Option<V> {
        if self.ticket.is_none() && self.remote.is_none() {
            return None;
        }
        let (this, change) = self.with_change_for(outcome, errors);
        let failed = matches!(change, Change::Fail(_));
        this.conclude(change, &|| match outcome {
            Ok(Some(value)) => Landing::Done(Cached::Value(value.clone())),
            Ok(None) => Landing::Done(Cached::Absent),
            Err(error) => match errors.share(error) {
                Some(error) if !failed => Landing::Done(Cached::Error(error)),
                error => Landing::Failed(error),
            },
        })
    }

    /// Runs the user's hooks. A panic in one is a failure of the load.
    pub(super) fn with_change_for<E>(
        mut self,
        outcome: &Loaded<V, E>,
        errors: &ErrorRules<E>,
    ) -> (Self, Change<V>) {
        match catch_unwind(AssertUnwindSafe(|| {
            self.engine.change_for(outcome, self.optional, errors)
        })) {
            Ok(change) => {
                self.finish(matches!(change, Change::Fail(_)).then_some(GAVE_ERROR));
                (self, change)
            }
            Err(panic) => {
                self.fail(PANICKED, &|| None);
                resume_unwind(panic)
            }
        }
    }

    /// Settles a failure that says nothing about the key: a panic, or a batch's error.
    pub(super) fn fail(
        mut self,
        reason: &str,
        error: &dyn Fn() -> Option<SharedError>,
    ) -> Option<V> {
        self.finish(Some(reason));
        self.conclude(Change::Fail(None), &|| Landing::Failed(error()))
    }

    #[inline]
    fn conclude(mut self, change: Change<V>, landing: &dyn Fn() -> Landing<V>) -> Option<V> {
        let Some((old, keep)) = self.remote.is_some().then(|| self.end_lease(&change)).flatten()
        else {
            return self.end(change, landing);
        };
        self.end(keep, &|| Landing::Shared(Cached::Value(old.clone())));
        Some(old)
    }

    #[inline]
    pub(super) fn end(mut self, change: Change<V>, landing: &dyn Fn() -> Landing<V>) -> Option<V> {
        let ticket = self.ticket.take()?;
        let falls_back = matches!(change, Change::Fail(_))
            && match self.purpose {
                Purpose::Miss => self.engine.local.stale_if_error > 0,
                Purpose::Refresh => true,
                Purpose::Forced => false,
            };
        let key = self.release(ticket, change, landing).filter(|_| falls_back)?;
        self.engine.fallback(ticket.hash, |stored| (self.same)(stored, &key))
    }

    /// Lets a waiter take over. The claim may go on by itself, and then keeps no local copy.
    #[inline]
    pub(super) fn leave_flight(&mut self) {
        if let Some(ticket) = self.ticket.take() {
            self.release(ticket, Change::Nothing, &|| Landing::Cancelled);
        }
    }

    /// Leaves the flight and changes the entry, in one step. Returns the key unless it was stored.
    fn release(
        &self,
        ticket: Ticket,
        mut change: Change<V>,
        landing: &dyn Fn() -> Landing<V>,
    ) -> Option<K> {
        let (engine, hash) = (&*self.engine, ticket.hash);
        let now = if let Timing::Ended(ended) = self.timing { ended.at } else { engine.now() };
        if let Some(remote) = &self.remote {
            change = change.kept_until(remote.keep_until, now);
        }
        // Declared before the shard, so that a panic drops them after the lock.
        let (key, mut waiters);
        let mut shard = engine.memory.lock(hash);
        let loads = shard.extra();
        loads.failures += u64::from(matches!(change, Change::Fail(_)));
        if let Timing::Ended(ended) = self.timing {
            loads.times.add(ended);
        }
        let may_store;
        Departure { key, may_store, waiters } =
            loads.flights.leave(ticket, matches!(change, Change::Store(..) | Change::Remove));
        let matches = |stored: &K| (self.same)(stored, &key);
        let old = shard.find(hash, matches);
        let pause = old
            .filter(|(_, entry)| engine.judge(entry, now) != Verdict::Dead)
            .and_then(|(_, entry)| entry.record.pause());
        if let (true, Change::Fail(_), Some(pause)) = (may_store, &change, pause) {
            pause.start(now, engine.config.retry_after);
        }
        let keeps_old = !may_store || pause.is_some() && matches!(change, Change::Fail(_));
        let old = old.map(|(slot, _)| slot);
        // What is not stored stays in `change`, to be dropped after the lock.
        let change = if keeps_old {
            Change::Nothing
        } else {
            std::mem::replace(&mut change, Change::Nothing)
        };
        let key = match (change, old) {
            (Change::Store(record, lifetime) | Change::Fail(Some((record, lifetime))), _) => {
                let (expires, admission) = (now.saturating_add(lifetime), Admission::Screened);
                shard.store(
                    NewEntry { hash, key, record, expires, tags: &self.tags, admission },
                    old,
                    now,
                );
                None
            }
            (Change::Remove, Some(old)) => {
                shard.remove(old, RemovalCause::Replaced, now);
                shard.reclaim();
                Some(key)
            }
            (_, Some(_)) => {
                let led = shard
                    .extra()
                    .flights
                    .find(hash, matches)
                    .is_some_and(|flight| flight.leader().is_some());
                if let Some((_, entry)) = shard.find(hash, matches) {
                    entry.header.set_refreshing(led);
                }
                Some(key)
            }
            (_, None) => Some(key),
        };
        let aftermath = shard.unlock();
        waiters.publish(landing);
        drop(aftermath);
        key
    }
}

impl<K: Cacheable, V: Cacheable> Drop for Claim<'_, K, V> {
    fn drop(&mut self) {
        self.leave_flight();
    }
}
