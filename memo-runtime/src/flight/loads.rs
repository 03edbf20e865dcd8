//! The loads of one key.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::context::tags::{Purge, Tag};
use crate::flight::cycles::LoadId;
use crate::flight::permits::Permits;
use crate::flight::read_set::ReadSet;
use crate::flight::signal::{Notifier, Signal};
use crate::flight::takeover::Suspect;
use crate::rt::liveness::Liveness;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::Key;
use crate::types::time::Nanos;

/// The loads of one key since it was last invalidated.
///
/// There is usually one, the leader, which callers may wait for. Others run beside it only
/// with `single_flight = false`, after two failures, or when a leader has given way.
pub(crate) struct Flight<E> {
    /// `None` once it has ended.
    key: Option<Key>,
    /// The key's entry, as it was when this flight opened or last stored. While the flight may
    /// store, nothing else gives the key an entry, so a load that ends has no need to look it up.
    pub(crate) entry: Option<E>,
    number: u32,
    running: u32,
    /// Loads that were started.
    issued: u64,
    /// The place in that order of the last one to store. Earlier ones no longer may.
    stored: u64,
    /// The key was invalidated: nothing here is stored or joined.
    revoked: bool,
    leader: Option<Leader>,
    /// With a store: until when a call that joins can take the outcome on trust.
    pub(crate) trusted_until: Nanos,
    rare: Option<Box<Rare>>,
}

struct Leader {
    load: LoadId,
    order: NonZeroU64,
    /// For a background refresh whose task has not run yet: since when.
    queued: Option<NonZeroU64>,
    /// Made by the first waiter, or as a refresh begins.
    signal: Option<Arc<Signal>>,
    /// Set when the load first sleeps. The signal takes it over.
    liveness: Option<Arc<Liveness>>,
    stage: Stage,
}

/// Whether a leader's body waits for a permit or a batch.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Running,
    /// It has read nothing yet, so an invalidation need not revoke it.
    Queued,
    /// It has a lease or an old value from the store, which an invalidation takes away.
    QueuedAfterFetch,
}

/// What few flights have.
#[derive(Default)]
struct Rare {
    tags: Vec<Tag>,
    /// Purges of those tags that were running when a load began.
    purges: Vec<Arc<Purge>>,
    /// A copy of the key for each load but one, so that none is cloned under the lock.
    spare_keys: Vec<Key>,
    /// For the loads that run beside the leader after two failures.
    permits: Option<Arc<Permits>>,
    /// With `follow`: what the last load to begin has read so far.
    read_set: Option<Arc<ReadSet>>,
}

/// One load's place in a flight.
#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) flight: u32,
    order: NonZeroU64,
}

/// How a load takes part in its flight.
#[derive(Clone, Copy)]
pub(crate) enum Role {
    Leader(LoadId),
    /// The leader, but a background refresh whose task has been waiting to start since this time.
    Queued(LoadId, Nanos),
    /// Nobody waits for it.
    Solo,
}

/// What a load learns as it leaves its flight.
pub(crate) struct Departure<E> {
    pub(crate) entry: Option<E>,
    /// Whether it still held its claim, and may change the entry.
    pub(crate) may_store: bool,
    /// Whether the flight ends with it.
    pub(crate) is_last: bool,
    pub(crate) waiters: Notifier,
}

impl<E: Copy> Flight<E> {
    pub(super) fn ended(number: u32) -> Self {
        Self {
            key: None,
            entry: None,
            number,
            running: 0,
            issued: 0,
            stored: 0,
            revoked: false,
            leader: None,
            trusted_until: 0,
            rare: None,
        }
    }

    /// Begins anew after it has ended. The count of loads goes on from where it was. It takes the key.
    #[inline(always)]
    pub(super) fn open(&mut self, key: &mut Option<Key>, entry: Option<E>) {
        std::mem::swap(&mut self.key, key);
        (self.entry, self.revoked) = (entry, false);
    }

    /// Adds a load, which may lead only if nobody does. Each load after the first brings a copy of
    /// the key.
    #[inline(always)]
    pub(crate) fn join(&mut self, role: Role, key: Option<Key>) -> Ticket {
        if let Some(key) = key {
            self.rare.get_or_insert_default().spare_keys.push(key);
        }
        let order = NonZeroU64::MIN.saturating_add(self.issued);
        (self.running, self.issued) = (self.running + 1, order.get());
        let leader = |load, queued| {
            Some(Leader {
                load,
                order,
                queued,
                signal: None,
                liveness: None,
                stage: Stage::Running,
            })
        };
        match role {
            Role::Leader(load) => self.leader = leader(load, None),
            Role::Queued(load, since) => self.leader = leader(load, NonZeroU64::new(since)),
            Role::Solo => {}
        }
        Ticket { flight: self.number, order }
    }

    pub(super) fn leave(&mut self, ticket: Ticket, stores: bool) -> (Key, Departure<E>) {
        let purged = self.rare.as_ref().is_some_and(|rare| !rare.purges.is_empty());
        let may_store = !self.revoked && !purged && ticket.order.get() > self.stored;
        if may_store && stores {
            self.stored = ticket.order.get();
        }
        let leader = self.leader.take_if(|leader| leader.order == ticket.order);
        let waiters = Notifier::new(leader.and_then(|leader| leader.signal));
        self.running -= 1;
        let is_last = self.running == 0;
        let key = if is_last {
            self.rare = None;
            self.key.take()
        } else {
            self.rare.as_mut().and_then(|rare| rare.spare_keys.pop())
        };
        let key = key.expect("each load has brought a key");
        (key, Departure { entry: self.entry, may_store, is_last, waiters })
    }

    #[inline(always)]
    pub(super) fn leave_alone(&mut self, key: &mut Option<Erased>) -> bool {
        let is_alone = self.leader.as_ref().is_some_and(|leader| leader.signal.is_none());
        if !is_alone || self.rare.is_some() || self.revoked || self.entry.is_some() {
            return false;
        }
        (self.leader, self.running) = (None, 0);
        *key = self.key.take().map(|key| key.value);
        true
    }

    #[inline]
    pub(super) fn key(&self) -> Option<ErasedRef<'_>> {
        self.key.as_ref().map(|key| key.value.as_ref())
    }

    pub(super) fn loads(&self) -> u64 {
        self.running.into()
    }

    pub(crate) fn revoke(&mut self) {
        self.revoked = true;
    }

    /// Revokes it, unless its one load has not begun. Then the callers before and after the
    /// invalidation can share that load.
    pub(crate) fn invalidate(&mut self) {
        let is_unbegun = self.leader.as_ref().is_some_and(|leader| leader.stage == Stage::Queued);
        self.revoked |= !(is_unbegun && self.running == 1);
    }

    pub(crate) fn is_revoked(&self) -> bool {
        self.revoked
    }

    /// Whether the leader's body waits for a permit or a batch.
    pub(crate) fn is_queueing(&self) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.stage != Stage::Running)
    }

    fn leader_with(&mut self, ticket: Ticket) -> Option<&mut Leader> {
        self.leader.as_mut().filter(|leader| leader.order == ticket.order)
    }

    /// Tells whether this load is still the leader. The time towards a takeover starts anew.
    pub(crate) fn set_stage(&mut self, ticket: Ticket, stage: Stage, now: Nanos) -> bool {
        let Some(leader) = self.leader_with(ticket) else { return false };
        leader.stage = stage;
        leader.signal.iter().for_each(|signal| signal.since.store(now, Relaxed));
        true
    }

    /// Says by what to tell whether this load is being polled. Returns the signal of its waiters.
    pub(crate) fn set_liveness(
        &mut self,
        ticket: Ticket,
        liveness: &Arc<Liveness>,
    ) -> Option<Arc<Signal>> {
        let leader = self.leader_with(ticket)?;
        match &leader.signal {
            Some(signal) => signal.set_liveness(liveness),
            None => leader.liveness = Some(Arc::clone(liveness)),
        }
        leader.signal.clone()
    }

    /// The load that callers may wait for.
    pub(crate) fn leader(&self) -> Option<LoadId> {
        self.leader.as_ref().map(|leader| leader.load)
    }

    pub(crate) fn queued_since(&self) -> Option<Nanos> {
        Some(self.leader.as_ref()?.queued?.get())
    }

    /// Starts a queued refresh, and tells whether it still has its claim.
    pub(crate) fn start(&mut self) -> bool {
        let leader = self.leader.as_mut().filter(|_| !self.revoked);
        leader.map(|leader| leader.queued = None).is_some()
    }

    /// Where the leader will tell how its load ended. There must be a leader.
    pub(crate) fn signal(&mut self, now: Nanos, is_refresh: bool) -> &Arc<Signal> {
        let leader = self.leader.as_mut().expect("only a leader is waited for");
        leader.signal.get_or_insert_with(|| Signal::new(now, is_refresh, leader.liveness.take()))
    }

    /// Whether this load is still the leader.
    pub(crate) fn is_led_by(&self, ticket: Ticket) -> bool {
        self.leader.as_ref().is_some_and(|leader| leader.order == ticket.order)
    }

    /// What is known of the leader, and since when. There must be one.
    pub(crate) fn suspect(&mut self, now: Nanos) -> (Suspect, Nanos) {
        let (predecessors, signal) = (self.running - 1, self.signal(now, false));
        let is_given_up = signal.is_given_up.load(Relaxed);
        (
            Suspect { is_refresh: signal.is_refresh, is_given_up, predecessors },
            signal.since.load(Relaxed),
        )
    }

    /// Has the leader give way. It goes on, and may store unless a later load has. Dropping the
    /// result sends its waiters to look again.
    pub(crate) fn supersede(&mut self) -> Notifier {
        Notifier::new(self.leader.take().and_then(|leader| leader.signal))
    }

    /// The permits that loads beside the leader take. If it has none yet, it gets those of `make`.
    pub(crate) fn permits(&mut self, make: impl FnOnce() -> Arc<Permits>) -> &Arc<Permits> {
        self.rare.get_or_insert_default().permits.get_or_insert_with(make)
    }

    pub(crate) fn read_set(&self) -> Option<&Arc<ReadSet>> {
        self.rare.as_ref()?.read_set.as_ref()
    }

    pub(crate) fn set_read_set(&mut self, read_set: &Arc<ReadSet>) {
        self.rare.get_or_insert_default().read_set = Some(Arc::clone(read_set));
    }

    pub(crate) fn add_tags(&mut self, tags: &[Tag], purges: Vec<Arc<Purge>>) {
        let rare = self.rare.get_or_insert_default();
        for tag in tags {
            if !rare.tags.contains(tag) {
                rare.tags.push(Tag::clone(tag));
            }
        }
        rare.purges.extend(purges);
    }

    pub(super) fn has_tag(&self, tag: &str) -> bool {
        self.rare.iter().flat_map(|rare| &rare.tags).any(|own| **own == *tag)
    }

    /// Whether a new call may take part in it.
    #[inline]
    pub(super) fn is_open(&self) -> bool {
        let overtaken = |rare: &Rare| rare.purges.iter().any(|purge| purge.is_finished());
        !self.revoked && !self.rare.as_deref().is_some_and(overtaken)
    }
}
