//! Which options need or exclude each other, and the range of each.

use std::time::Duration;

use humantime::format_duration;

/// What is known of an option's value.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Given<T> {
    /// The option is not set.
    #[default]
    Absent,
    /// It is set to something that is not known yet, or that no rule looks into.
    Opaque,
    /// It is set to this.
    Value(T),
}

impl<T> Given<T> {
    /// Whether the option is set at all.
    pub fn is_set(&self) -> bool {
        !matches!(self, Self::Absent)
    }

    /// The value, if it is known.
    pub fn value(self) -> Option<T> {
        match self {
            Self::Value(value) => Some(value),
            Self::Absent | Self::Opaque => None,
        }
    }
}

/// The options that take part in a rule. Each field is named for its option.
#[derive(Debug, Clone, Copy, Default)]
#[expect(missing_docs, reason = "the option reference documents each one")]
pub struct Settings {
    pub ttl: Given<Duration>,
    pub ttl_from: bool,
    pub sliding: bool,
    pub jitter: Given<f64>,
    pub revalidate_window: Given<Duration>,
    pub refresh_ahead: Given<f64>,
    pub stale_while_revalidate: Given<Duration>,
    pub wait_for_refresh: Given<Duration>,
    pub stale_if_error: Given<Duration>,
    pub retry_after: Given<Duration>,
    pub negative_ttl: Given<Duration>,
    pub negative_if: bool,
    pub load_timeout: Given<Duration>,
    pub max_loads: Given<u64>,
    pub max_batch: Given<u64>,
    pub gather: Given<Duration>,
    pub follow: bool,
    pub tags_from: bool,
    pub inline_refresh: bool,
    /// `single_flight = false`
    pub every_miss_loads: bool,
    /// `u64::MAX` stands for `"unbounded"`.
    pub capacity: Given<u64>,
    pub weigher: bool,
    pub eviction: bool,
    pub doorkeeper: bool,
    pub store: bool,
    pub version: bool,
    pub codec: bool,
    pub local_ttl: Given<Duration>,
    pub local_fallback: bool,
}

/// A broken rule.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Violation {
    /// The option to change.
    pub option: &'static str,
    /// Whether its value is at fault, and not its being there.
    pub in_value: bool,
    /// The whole sentence, with the fix.
    pub message: String,
}

impl Settings {
    /// Whether a hit can start a refresh.
    pub fn refreshes(&self) -> bool {
        self.revalidate_window.is_set()
            || self.refresh_ahead.is_set()
            || self.stale_while_revalidate.is_set()
    }

    /// Checks every rule that can be decided from what is known.
    ///
    /// # Errors
    ///
    /// The first rule that is broken.
    pub fn check(&self) -> Result<(), Violation> {
        self.violations().into_iter().next().map_or(Ok(()), Err)
    }

    /// The rules that are broken: at most one for each option, and one for each fix.
    pub fn violations(&self) -> Vec<Violation> {
        once_each([self.bad_values(), self.unmet_needs(), self.exclusions()].concat())
    }

    fn bad_values(&self) -> Vec<Violation> {
        let mut found = Vec::new();
        let mut bad = |option: &'static str, problem: &str| {
            let message = format!("`{option}` {problem}");
            found.push(Violation { option, in_value: true, message });
        };
        if self.ttl == Given::Value(Duration::ZERO) {
            bad(
                "ttl",
                "must be longer than zero; leave it out to keep values until they are evicted",
            );
        }
        if self.load_timeout == Given::Value(Duration::ZERO) {
            bad("load_timeout", "must be longer than zero; leave it out for no limit");
        }
        if self.max_loads == Given::Value(0) {
            bad("max_loads", "must be at least 1; leave it out for no limit");
        }
        if self.max_batch == Given::Value(0) {
            bad("max_batch", "must be at least 1; leave it out for no limit");
        }
        if self.capacity == Given::Value(0) {
            bad("capacity", "must be at least 1; for no limit write \"unbounded\"");
        }
        if let (Given::Value(window), Given::Value(ttl)) = (self.revalidate_window, self.ttl)
            && window >= ttl
        {
            let (window, ttl) = (format_duration(window), format_duration(ttl));
            bad("revalidate_window", &format!("({window}) must be shorter than `ttl` ({ttl})"));
        }
        if let Given::Value(share) = self.jitter
            && !(0.0..1.0).contains(&share)
        {
            bad(
                "jitter",
                &format!("({share}) is a share of the lifetime: at least 0 and below 1, like 0.1"),
            );
        }
        if let Given::Value(share) = self.refresh_ahead
            && !(share > 0.0 && share < 1.0)
        {
            bad(
                "refresh_ahead",
                &format!("({share}) is a share of the lifetime: above 0 and below 1, like 0.8"),
            );
        }
        found
    }

    fn unmet_needs(&self) -> Vec<Violation> {
        const LIFETIME: &str = "needs values that expire: add `ttl` or `ttl_from`";
        const STORE: &str = "applies only to values in a store: add `store`";
        let expires = self.ttl.is_set() || self.ttl_from;
        let stale = self.stale_while_revalidate.is_set();
        broken([
            ("version", self.version && !self.store, STORE),
            ("codec", self.codec && !self.store, STORE),
            ("local_ttl", self.local_ttl.is_set() && !self.store, STORE),
            (
                "local_fallback",
                self.local_fallback && !self.store,
                "is for the time when a store fails: add `store`, or remove it, as `stale_if_error` alone already serves what is in memory",
            ),
            (
                "local_fallback",
                self.local_fallback && !self.stale_if_error.is_set(),
                "needs a limit on the age of what it serves: add `stale_if_error`",
            ),
            ("sliding", self.sliding && !expires, LIFETIME),
            ("jitter", self.jitter.is_set() && !expires && !self.negative_ttl.is_set(), LIFETIME),
            ("revalidate_window", self.revalidate_window.is_set() && !expires, LIFETIME),
            ("refresh_ahead", self.refresh_ahead.is_set() && !expires, LIFETIME),
            ("stale_while_revalidate", stale && !expires, LIFETIME),
            ("stale_if_error", self.stale_if_error.is_set() && !expires, LIFETIME),
            (
                "wait_for_refresh",
                self.wait_for_refresh.is_set() && !stale,
                "needs an old value to fall back on: add `stale_while_revalidate`",
            ),
            (
                "retry_after",
                self.retry_after.is_set() && !self.refreshes() && !self.stale_if_error.is_set(),
                "applies only while an old value can be served: add `revalidate_window`, `refresh_ahead`, `stale_while_revalidate` or `stale_if_error`",
            ),
            (
                "inline_refresh",
                self.inline_refresh && !self.refreshes(),
                "needs a refresh to run: add `revalidate_window`, `refresh_ahead` or `stale_while_revalidate`",
            ),
            (
                "negative_if",
                self.negative_if && !self.negative_ttl.is_set(),
                "needs a lifetime for the errors that it picks: add `negative_ttl`",
            ),
            (
                "weigher",
                self.weigher && !self.capacity.is_set(),
                "needs a limit in its own unit, as the default of 10,000 counts entries: add `capacity`",
            ),
        ])
    }

    fn exclusions(&self) -> Vec<Violation> {
        const SLIDES: &str = "cannot be combined with `sliding`, where each hit restarts the lifetime and a key in use never gets that old: remove one";
        const NEVER_FULL: &str =
            "has no effect on a cache that is never full: remove it, or give `capacity` a number";
        let unbounded = self.capacity == Given::Value(u64::MAX);
        broken([
            (
                "refresh_ahead",
                self.refresh_ahead.is_set() && self.revalidate_window.is_set(),
                "and `revalidate_window` both decide when to refresh: keep one",
            ),
            ("revalidate_window", self.revalidate_window.is_set() && self.sliding, SLIDES),
            ("refresh_ahead", self.refresh_ahead.is_set() && self.sliding, SLIDES),
            (
                "wait_for_refresh",
                self.wait_for_refresh.is_set() && self.inline_refresh,
                "cannot be combined with `inline_refresh`, whose caller cannot stop waiting for a refresh that it runs itself: remove one",
            ),
            (
                "single_flight",
                self.every_miss_loads && self.store,
                "cannot be `false` with `store`, where only the holder of a key's lease may store it: remove one",
            ),
            (
                "sliding",
                self.sliding && self.follow,
                "cannot be combined with `follow`: a hit would keep a value beyond the expiry of those that it was built from; remove one",
            ),
            (
                "gather",
                self.gather.is_set() && self.every_miss_loads,
                "cannot be combined with `single_flight = false`, which has every miss run the body itself: remove one",
            ),
            ("eviction", self.eviction && unbounded, NEVER_FULL),
            ("doorkeeper", self.doorkeeper && unbounded, NEVER_FULL),
        ])
    }
}

/// The rules that are broken. Of several with the same words, which one change mends, it gives the first.
pub(crate) fn broken<const N: usize>(rules: [(&'static str, bool, &str); N]) -> Vec<Violation> {
    let (mut problems, mut found) = (Vec::new(), Vec::new());
    for (option, is_broken, problem) in rules {
        if is_broken && !problems.contains(&problem) {
            problems.push(problem);
            let message = format!("`{option}` {problem}");
            found.push(Violation { option, in_value: false, message });
        }
    }
    found
}

/// Keeps the first violation of each option.
pub(crate) fn once_each(mut violations: Vec<Violation>) -> Vec<Violation> {
    let mut seen = std::collections::BTreeSet::new();
    violations.retain(|violation| seen.insert(violation.option));
    violations
}
