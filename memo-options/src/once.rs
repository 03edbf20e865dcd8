//! The rules of `#[once]`.

use std::time::Duration;

use crate::rules::{Given, Violation, broken, once_each};

/// The options of `#[once]` that take part in a rule. Each field is named for its option.
#[derive(Debug, Clone, Copy, Default)]
#[expect(missing_docs, reason = "the option reference documents each one")]
pub struct OnceSettings {
    pub name: bool,
    pub store: bool,
    pub codec: bool,
    pub ttl: Given<Duration>,
    pub wait: Given<Duration>,
    pub lease: Given<Duration>,
    pub capacity: Given<u64>,
}

impl OnceSettings {
    /// Checks every rule that can be decided from what is known.
    ///
    /// # Errors
    ///
    /// The first rule that is broken.
    pub fn check(&self) -> Result<(), Violation> {
        self.violations().into_iter().next().map_or(Ok(()), Err)
    }

    /// The rules that are broken, at most one for each option.
    pub fn violations(&self) -> Vec<Violation> {
        let zero = Given::Value(Duration::ZERO);
        let values = broken([
            (
                "ttl",
                self.ttl == zero,
                "must be longer than zero; leave it out to keep records for ever",
            ),
            ("lease", self.lease == zero, "must be longer than zero; leave it out for 10s"),
            (
                "capacity",
                self.capacity == Given::Value(0),
                "must be at least 1; for no limit write \"unbounded\"",
            ),
        ])
        .into_iter()
        .map(|broken| Violation { in_value: true, ..broken });
        let needs = broken([
            (
                "store",
                self.store && !self.name,
                "needs a name that never changes, so that renaming the function cannot repeat its effect: add `name`",
            ),
            (
                "lease",
                self.lease.is_set() && !self.store,
                "is for a process that dies, whose records only a store outlives: add `store`, or remove it",
            ),
            (
                "codec",
                self.codec && !self.store,
                "says how values reach a store: add `store`, or remove it",
            ),
            (
                "capacity",
                self.capacity.is_set() && self.store,
                "limits records in memory, and with `store` there are none: remove it",
            ),
        ]);
        once_each(values.chain(needs).collect())
    }
}
