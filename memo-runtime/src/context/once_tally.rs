//! The counts of each `once` function, and its place in the registry.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::rt::sync::unique_id;
use crate::rt::weak_list::WeakList;

/// What the calls of a `once` function in this process have come to.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct OnceStats {
    /// Bodies that were started for a key.
    pub runs: u64,
    /// Calls that got a recorded value, after waiting for it or at once.
    pub replays: u64,
    /// Calls that were refused because their key was first used with other arguments.
    pub mismatches: u64,
    /// The runs that did not finish, such as by a panic, and so left their key abandoned.
    pub abandoned_runs: u64,
    /// Calls that found their key abandoned by any process, whether they were refused or ran again.
    pub found_abandoned: u64,
}

impl OnceStats {
    /// Each count with its name and its meaning, for exporters.
    #[cfg(any(feature = "admin", feature = "metrics"))]
    pub(crate) fn figures(&self) -> [(&'static str, &'static str, u64); 5] {
        let Self { runs, replays, mismatches, abandoned_runs, found_abandoned } = *self;
        [
            ("runs", "Bodies started", runs),
            ("replays", "Calls that got a recorded value", replays),
            ("mismatches", "Calls whose key was first used with other arguments", mismatches),
            ("abandoned_runs", "Runs that did not finish", abandoned_runs),
            ("found_abandoned", "Calls that found their key abandoned", found_abandoned),
        ]
    }
}

/// One `#[once]` function or [`Once`](crate::Once) of the registry.
#[derive(Clone)]
pub struct AnyOnce(Arc<Tally>);

impl AnyOnce {
    /// The `name` option, or the function's full path. It is empty for a `Once` without a name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The namespace of its store, with `:` between nested ones. It is empty without one.
    pub fn namespace(&self) -> &str {
        &self.0.namespace
    }

    /// The counts since it was made.
    pub fn stats(&self) -> OnceStats {
        let tally = &self.0;
        OnceStats {
            runs: tally.runs.load(Relaxed),
            replays: tally.replays.load(Relaxed),
            mismatches: tally.mismatches.load(Relaxed),
            abandoned_runs: tally.abandoned_runs.load(Relaxed),
            found_abandoned: tally.found_abandoned.load(Relaxed),
        }
    }

    /// Those of a context, in the order of their names.
    pub(crate) fn all_of(tallies: &WeakList<Tally>) -> Vec<Self> {
        let mut all: Vec<_> = tallies.alive().map(Self).collect();
        all.sort_by(|a, b| a.name().cmp(b.name()));
        all
    }

    /// Unique in the process, and never reused.
    #[cfg(any(feature = "admin", feature = "metrics"))]
    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }
}

impl fmt::Debug for AnyOnce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AnyOnce").field("name", &self.name()).finish_non_exhaustive()
    }
}

/// The counters behind [`OnceStats`].
#[derive(Default)]
pub(crate) struct Tally {
    #[cfg_attr(
        not(any(feature = "admin", feature = "metrics")),
        expect(dead_code, reason = "for exporters")
    )]
    id: u64,
    name: String,
    namespace: String,
    runs: AtomicU64,
    replays: AtomicU64,
    mismatches: AtomicU64,
    abandoned_runs: AtomicU64,
    found_abandoned: AtomicU64,
}

/// What a [`Tally`] counts.
#[derive(Clone, Copy)]
pub(crate) enum Counted {
    Run,
    Replay,
    Mismatch,
    AbandonedRun,
    FoundAbandoned,
}

impl Tally {
    pub(crate) fn new(tallies: &WeakList<Self>, name: String, namespace: String) -> Arc<Self> {
        let tally = Arc::new(Self { id: unique_id(), name, namespace, ..Self::default() });
        tallies.add(Arc::downgrade(&tally));
        tally
    }

    pub(crate) fn count(&self, what: Counted) {
        let counter = match what {
            Counted::Run => &self.runs,
            Counted::Replay => &self.replays,
            Counted::Mismatch => &self.mismatches,
            Counted::AbandonedRun => &self.abandoned_runs,
            Counted::FoundAbandoned => &self.found_abandoned,
        };
        counter.fetch_add(1, Relaxed);
    }
}
