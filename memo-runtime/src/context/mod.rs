//! What a set of caches has in common: a clock, randomness, tags, observers and pending work.
//!
//! A process has one context. Each test scope has another.

mod current;
pub(crate) mod events;
pub(crate) mod followed;
mod invalidation_log;
pub(crate) mod once_tally;
pub(crate) mod registry;
#[cfg(any(test, feature = "test-util"))]
pub(crate) mod scope;
pub(crate) mod shutdown_hooks;
#[cfg(any(feature = "admin", feature = "metrics"))]
pub(crate) mod store_health;
pub(crate) mod tags;
pub(crate) mod tasks;

use foldhash::quality::SeedableRandomState;

use crate::context::events::observers::Observers;
use crate::context::registry::Registered;
use crate::context::shutdown_hooks::ShutdownHook;
use crate::context::tags::TagRegistry;
use crate::rt::clock::Clock;
use crate::rt::pending::Pending;
use crate::rt::sync::lock_std;
use crate::rt::weak_list::WeakList;

#[derive(Default)]
pub(crate) struct Context {
    pub(crate) clock: Clock,
    /// A test scope's seeded generator. Outside tests it is `None`, and each thread uses its own.
    pub(crate) seeded: Option<std::sync::Mutex<fastrand::Rng>>,
    pub(crate) tags: TagRegistry,
    pub(crate) caches: WeakList<dyn Registered>,
    pub(crate) once_functions: WeakList<once_tally::Tally>,
    #[cfg(any(feature = "admin", feature = "metrics"))]
    pub(crate) stores: WeakList<dyn store_health::Monitored>,
    /// The names that those stores have taken.
    #[cfg(all(feature = "store", any(feature = "admin", feature = "metrics")))]
    pub(crate) store_names: WeakList<str>,
    /// The function paths that name entries in stores, each paired with its place in a store. It is
    /// used to detect two functions that would share their entries.
    pub(crate) paths: std::sync::Mutex<std::collections::BTreeSet<(String, String)>>,
    pub(crate) observers: Observers,
    pub(crate) pending: Pending,
    pub(crate) shutdown_hooks: WeakList<dyn ShutdownHook>,
}

impl Context {
    /// A uniform draw from `[0, 1)`.
    pub(crate) fn draw(&self) -> f64 {
        match &self.seeded {
            Some(rng) => lock_std(rng).f64(),
            None => fastrand::f64(),
        }
    }

    pub(crate) fn hasher(&self) -> SeedableRandomState {
        match &self.seeded {
            Some(rng) => {
                let shared = foldhash::SharedSeed::global_fixed();
                SeedableRandomState::with_seed(lock_std(rng).u64(..), shared)
            }
            None => SeedableRandomState::random(),
        }
    }
}
