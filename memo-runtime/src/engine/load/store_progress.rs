//! What a claim knows of the store.

use std::time::Duration;

use crate::flight::cycles::Dependency;
use crate::store_tier::interface::{Address, Found, Lease};
use crate::store_tier::lease_owners::Ownership;
use crate::types::erased::Erased;
use crate::types::link::Links;
use crate::types::time::Nanos;

/// How often the store is asked whether another process has finished its load.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct StoreProgress {
    /// Whether observers have yet to hear if its call is a hit or a miss.
    pub(crate) is_undecided: bool,
    /// Whether it has taken over its flight, and has yet to ask the store.
    pub(crate) takes_over: bool,
    /// How long the outcome may be kept in memory.
    pub(crate) keep_until: Nanos,
    /// When the outcome expires, if it is not this claim's own.
    pub(crate) expires: Option<Nanos>,
    /// Whether the store has confirmed the outcome and all that it follows.
    pub(crate) is_confirmed: bool,
    pub(crate) links: Option<Links>,
    /// `None` for a key that the store cannot have.
    pub(crate) address: Option<Box<Address>>,
    pub(crate) lease: Option<Lease>,
    pub(crate) ownership: Option<Ownership>,
    /// On the load of this process that has the lease.
    pub(crate) dependency: Option<Dependency>,
    pub(crate) fallback: Option<Box<Found<Erased>>>,
    /// The last lease that this claim waited for, and how many it has.
    pub(crate) leases_seen: (u128, u8),
    pub(crate) is_polling: bool,
    /// Whether it is polling, and has nothing to serve.
    pub(crate) awaits_value: bool,
    /// Whether the store gave no answer.
    pub(crate) has_failed: bool,
    pub(crate) waited: Duration,
    /// How long it had waited when it last saw somebody's lease.
    pub(crate) saw_lease_at: Duration,
}

impl StoreProgress {
    pub(crate) fn new(address: Option<Box<Address>>, keep_until: Nanos) -> Box<Self> {
        Box::new(Self { address, keep_until, ..Self::default() })
    }

    /// How long to wait before asking the store.
    pub(crate) fn next_poll(&self) -> Duration {
        if self.is_polling {
            (self.waited / 2).clamp(FIRST_POLL, LAST_POLL)
        } else {
            Duration::ZERO
        }
    }
}
