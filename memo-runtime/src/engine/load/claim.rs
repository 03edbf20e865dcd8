//! The right to load a key and store the outcome, which an invalidation can take away.

use std::sync::Arc;
use std::time::Duration;

use crate::context::events::event::EventKind;
use crate::context::events::span::LoadSpan;
use crate::context::tags::{Tag, Watch};
use crate::engine::load::stopwatch::Stopwatch;
use crate::engine::load::store_progress::StoreProgress;
use crate::engine::read::Use;
use crate::engine::read::call_observer::CallObserver;
use crate::engine::state::refreshes::RefreshPermit;
use crate::engine::state::{Engine, EngineRef};
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::loads::{Role, Ticket};
use crate::flight::permits::Permit;
use crate::flight::provenance::Provenance;
use crate::flight::read_set::ReadSet;
use crate::rt::executor::BoxFuture;
use crate::rt::liveness::Liveness;
use crate::types::erased_key::Key;
use crate::types::explanation::Source;
use crate::types::time::Nanos;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Miss,
    /// The caller has a value, which it serves if the load fails.
    Refresh,
    /// The caller asked for this load, and wants to hear of its failure.
    Forced,
}

/// Dropped before it is committed, it lets a waiter take over.
///
/// It stays on the stack while a body runs, once for each level of a recursion, so it is small.
pub(crate) struct Claim<'a> {
    pub(crate) engine: EngineRef<'a>,
    pub(crate) hash: u64,
    /// `None` once it has left its flight, and for a load that stores nothing.
    pub(crate) ticket: Option<Ticket>,
    pub(crate) load: LoadId,
    /// When the body began, by the stopwatch's clock.
    pub(crate) began: Nanos,
    pub(crate) stopwatch: Stopwatch,
    pub(crate) purpose: Purpose,
    /// Whether the caller can return `None`.
    pub(crate) optional: bool,
    /// Set while a sync body or one of the user's closures runs: a drop then means a panic.
    pub(crate) fails_if_dropped: bool,
    /// Whether its flight knows that its body waits for a permit or a batch.
    pub(crate) is_queued: bool,
    /// Set once it has slept.
    pub(crate) liveness: Option<Arc<Liveness>>,
    pub(crate) extra: Option<Box<Extra>>,
}

/// What a plain miss does not have.
#[derive(Default)]
pub(crate) struct Extra {
    pub(crate) tags: Vec<Tag>,
    pub(crate) store: Option<Box<StoreProgress>>,
    pub(crate) span: Option<LoadSpan>,
    /// Is ready when `load_timeout` has passed.
    pub(crate) timer: Option<BoxFuture<()>>,
    /// A copy of the key, in a cache that needs one to weigh an outcome or to find a last copy.
    pub(crate) key: Option<Key>,
    pub(crate) refresh_permit: Option<Arc<RefreshPermit>>,
    /// Under `max_loads`. The first claim of a run has it for all.
    pub(crate) permit: Option<Arc<Permit>>,
    pub(crate) permit_beside_leader: Option<Arc<Permit>>,
    /// Whether it has taken over from a leader that had to give way.
    pub(crate) has_superseded: bool,
    /// What its call has left of `load_timeout`, if that is not all.
    pub(crate) time_left: Option<Duration>,
    /// Whether that has run out, which says nothing about the origin.
    pub(crate) is_cut_short: bool,
    pub(crate) observer: Option<CallObserver>,
    /// What the call observer is told, unless that is [`Source::Load`].
    pub(crate) source: Option<Source>,
    pub(crate) late: Option<Box<Late>>,
    /// With `gather`: on the load that this key has been left with.
    pub(crate) batch_leader: Option<Dependency>,
}

/// What a claim has whose tags are known only at its end.
pub(crate) struct Late {
    pub(crate) watch: Arc<Watch>,
    /// The watch from before the store was asked, once the body has its own.
    pub(crate) earlier: Option<Arc<Watch>>,
    /// Whether the watch began with the body, and not with a request to the store.
    pub(crate) is_of_body: bool,
    pub(crate) read_set: Option<Arc<ReadSet>>,
    /// Those of `tags_from`.
    pub(crate) tags: Vec<Tag>,
    /// The sum of its dependencies, once the body has ended.
    pub(crate) followed: Option<Arc<Provenance>>,
}

impl Late {
    pub(crate) fn new(watch: Arc<Watch>) -> Self {
        Self {
            watch,
            earlier: None,
            is_of_body: false,
            read_set: None,
            tags: Vec::new(),
            followed: None,
        }
    }
}

impl Engine {
    /// The first half of a plain miss: with one lookup under the lock, becomes the leader of a key
    /// that has neither a flight nor anything to serve. Only then does it take the key.
    #[inline(always)]
    pub(crate) fn begin(
        &self,
        hash: u64,
        key: &mut Option<Key>,
        load: LoadId,
        optional: bool,
    ) -> Option<Ticket> {
        let mut shard = self.memory.lock_to_look(hash);
        let lent = key.as_ref()?;
        let (entry, loads) = shard.find(hash, |stored| lent.matches(stored));
        if loads.flights.find(hash, |stored| lent.matches(stored)).is_some() {
            return None;
        }
        if entry.is_some_and(|(_, entry)| self.use_of(entry, optional, self.now()) != Use::Load) {
            return None;
        }
        (loads.misses, loads.started) = (loads.misses + 1, loads.started + 1);
        let flight = loads.flights.open(hash, key, entry.map(|(at, _)| at));
        let ticket = flight.join(Role::Leader(load), None);
        drop(shard);
        self.config.reporter.report(Some(hash), EventKind::Miss { coalesced: false });
        Some(ticket)
    }
}

impl<'a> Claim<'a> {
    #[inline]
    pub(crate) fn new(
        engine: EngineRef<'a>,
        hash: u64,
        ticket: Option<Ticket>,
        load: LoadId,
        purpose: Purpose,
        optional: bool,
    ) -> Self {
        Self {
            engine,
            hash,
            ticket,
            load,
            began: 0,
            stopwatch: Stopwatch::Stopped,
            purpose,
            optional,
            fails_if_dropped: false,
            is_queued: false,
            liveness: None,
            extra: None,
        }
    }

    pub(crate) fn extra(&mut self) -> &mut Extra {
        self.extra.get_or_insert_default()
    }

    #[inline]
    pub(crate) fn tags(&self) -> &[Tag] {
        self.extra.as_ref().map_or(&[], |extra| &extra.tags)
    }

    pub(crate) fn permits(&self) -> impl Iterator<Item = &Arc<Permit>> {
        self.extra.iter().flat_map(|extra| extra.permit.iter().chain(&extra.permit_beside_leader))
    }

    pub(crate) fn has_superseded(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.has_superseded)
    }

    pub(crate) fn observer(&self) -> Option<&CallObserver> {
        self.extra.as_ref()?.observer.as_ref()
    }

    #[inline]
    pub(crate) fn late(&self) -> Option<&Late> {
        self.extra.as_ref()?.late.as_deref()
    }

    pub(crate) fn key(&self) -> Option<&Key> {
        self.extra.as_ref()?.key.as_ref()
    }

    #[inline]
    pub(crate) fn store_progress(&self) -> Option<&StoreProgress> {
        self.extra.as_ref()?.store.as_deref()
    }

    /// Whether anyone but its caller is to hear of the outcome.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.ticket.is_some() || self.store_progress().is_some()
    }

    /// Whether dropping it would do nothing.
    #[inline]
    pub(crate) fn is_spent(&self) -> bool {
        let owns_nothing = self.extra.is_none()
            && self.liveness.is_none()
            && matches!(self.engine, EngineRef::Borrowed(_));
        owns_nothing
            && self.ticket.is_none()
            && !self.fails_if_dropped
            && !self.engine.recursions.has_pinned()
    }

    /// Whether the load is one that `detach` should move to a task.
    pub(crate) fn is_worth_detaching(&self) -> bool {
        self.ticket.is_some() && self.purpose != Purpose::Refresh
    }

    /// The same claim, for a task that may outlive the call.
    pub(crate) fn into_static(mut self) -> Claim<'static> {
        let (engine, ticket) = (EngineRef::Shared(self.engine.to_arc()), self.ticket.take());
        let mut claim =
            Claim::new(engine, self.hash, ticket, self.load, self.purpose, self.optional);
        (claim.is_queued, claim.liveness) = (self.is_queued, self.liveness.take());
        claim.extra = self.extra.take();
        claim
    }

    /// Begins a background refresh, and tells whether it is still wanted.
    pub(crate) fn start_queued(&self) -> bool {
        let Some(ticket) = self.ticket else { return self.start_leased() };
        let mut shard = self.engine.memory.lock(self.hash);
        let loads = shard.extra();
        let flight = loads.flights.get(ticket.flight);
        if !flight.start() {
            return false;
        }
        let entry = flight.entry;
        (loads.started, loads.refreshes) = (loads.started + 1, loads.refreshes + 1);
        if let Some(entry) = entry.and_then(|at| shard.get(self.hash, at)) {
            entry.header().set_refreshing(true);
        }
        true
    }
}

impl Drop for Claim<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.fails_if_dropped {
            self.fail_in_panic();
        } else if self.ticket.is_some() {
            self.leave_flight();
        }
        if self.awaits_value() {
            self.give_up_on_lease();
        }
        self.engine.unpin(self.load);
    }
}
