//! For your own tests: caches, a clock and randomness that no other test shares.
//!
//! Needs the `test-util` feature, which belongs in `[dev-dependencies]`.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::context::Context;
use crate::context::scope::{self, Entered, ScopeState};
use crate::rt::clock::{Clock, TestClock};
use crate::rt::type_map::TypeMap;

/// Gives the code that runs inside it caches and a clock that no other test shares.
///
/// Inside a scope, each annotated function has a new cache, and `invalidate_tag` reaches only the
/// scope's caches. A [`Cache`](crate::Cache) belongs to the scope that it was built in.
/// Refreshes and detached loads stay in their caller's scope.
///
/// A scope does not separate what is in a store: scopes that use the same store share its entries
/// and `once` records, as processes would. Each scope evaluates a function's `store` option anew, so
/// that expression can give each test a store of its own.
///
/// A scope made inside a tokio runtime follows that runtime's clock, paused or not. One made
/// outside has a clock that stands still. [`Scope::advance`] moves either.
///
/// ```
/// use std::time::Duration;
/// use memo_runtime::{cached, test_util::Scope};
///
/// #[cached(ttl = "5m", handle = doubles)]
/// async fn double(n: u64) -> u64 {
///     n * 2
/// }
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// // In a `#[tokio::test(start_paused = true)]`:
/// let _scope = Scope::new().enter();
/// double(1).await;
/// tokio::time::advance(Duration::from_secs(299)).await;
/// assert_eq!(doubles().get(1).await, Some(2));
/// tokio::time::advance(Duration::from_secs(1)).await;
/// assert_eq!(doubles().get(1).await, None);
/// # }
/// ```
#[derive(Clone)]
pub struct Scope {
    state: Arc<ScopeState>,
    clock: Arc<TestClock>,
}

/// Keeps this thread in a [`Scope`] until it is dropped.
#[must_use = "the thread leaves the scope when this is dropped"]
pub struct ScopeGuard {
    _entered: Entered,
    scope: Scope,
}

impl Scope {
    /// A scope with the seed 0.
    pub fn new() -> Self {
        Self::seeded(0)
    }

    /// A scope whose random choices follow from `seed`: which hits start a refresh, the jitter of
    /// lifetimes, and the hashing of keys.
    pub fn seeded(seed: u64) -> Self {
        Self::with(seed, false)
    }

    /// A scope in which every call runs its body, and nothing is read from a cache or
    /// stored in one, wherever that cache was built. A `#[once]` function still keeps its records.
    pub fn bypass() -> Self {
        Self::with(0, true)
    }

    fn with(seed: u64, bypass: bool) -> Self {
        let clock = Arc::new(TestClock::new());
        let context = Context {
            clock: Clock::Test(Arc::clone(&clock)),
            seeded: Some(Mutex::new(fastrand::Rng::with_seed(seed))),
            ..Context::default()
        };
        let state = ScopeState {
            context: Arc::new(context),
            caches: TypeMap::new(),
            pairs: TypeMap::new(),
            bypass,
        };
        Self { state: Arc::new(state), clock }
    }

    /// Puts this thread in the scope. Under `#[tokio::test]`, which has one thread, that
    /// covers the tasks that the test spawns too.
    pub fn enter(&self) -> ScopeGuard {
        ScopeGuard { _entered: scope::enter(Some(Arc::clone(&self.state))), scope: self.clone() }
    }

    /// Runs a future in the scope, on whichever thread polls it. On a multi-threaded
    /// runtime, wrap each task that you spawn.
    pub fn run<F: Future>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        scope::within(Some(Arc::clone(&self.state)), future)
    }

    /// Moves the clock of the scope's caches forward. It does not move tokio's, which times
    /// `load_timeout` and `wait_for_refresh`.
    pub fn advance(&self, by: Duration) {
        self.clock.advance(by);
    }
}

impl Default for Scope {
    fn default() -> Self {
        Self::new()
    }
}

impl std::ops::Deref for ScopeGuard {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.scope
    }
}

impl fmt::Debug for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("bypass", &self.state.bypass).finish_non_exhaustive()
    }
}

impl fmt::Debug for ScopeGuard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ScopeGuard").field(&self.scope).finish()
    }
}
