//! The options of `#[cached]` and of `Cache::builder()`.

use humantime::format_duration;

use crate::row::{Row, Rule, rows};
use crate::rules::{Fault, Violation, violations};
use crate::settings::{Given, settings};

/// Calls the macro `$then` with the table. A row is `name = example => Kind, Route, Rule, Rule;`.
/// An example that is code stands in a string.
///
/// The attribute's parser, the settings, the rules and the operators' list follow from it. A row
/// with a doc comment also gets its method of the builder. The other methods have bounds or take
/// closures, and are written out.
#[macro_export]
macro_rules! cache_options {
    ($then:ident $($first:tt)*) => { $then! { $($first)*
        /// The lifetime of a value. Without it, a value lasts until it is evicted.
        ttl = "5m" => Duration, Builder, NotZero("leave it out to keep values until they are evicted");
        ttl_from = "|token| token.expires_in" => Code, Builder, OF_VALUE;
        /// Makes each hit restart the lifetime.
        sliding => Flag, Builder, EXPIRY,
            Excludes("follow", "cannot be combined with `follow`: a hit would keep a value beyond the expiry of those that it was built from; remove one");
        jitter = 0.1 => Share, Builder, Needs(&["ttl", "ttl_from", "negative_ttl"], LIFETIME);
        /// In this last stretch of a value's lifetime, hits refresh it with a rising probability.
        revalidate_window = "30s" => Duration, Builder, EXPIRY, NO_SLIDING;
        /// Makes the first hit after this share of the lifetime start a refresh.
        refresh_ahead = 0.8 => Share, Builder, EXPIRY,
            Excludes("revalidate_window", "and `revalidate_window` both decide when to refresh: keep one"), NO_SLIDING;
        /// After expiry, serves the old value for this long, or `"forever"`, while one refresh runs.
        stale_while_revalidate = "1m" => Window, Builder, EXPIRY;
        /// With `stale_while_revalidate`: waits this long for the fresh value before taking the old one.
        wait_for_refresh = "50ms" => Duration, Builder, Async("a sync function's caller runs the refresh itself"),
            Needs(&["stale_while_revalidate"], "needs an old value to fall back on: add `stale_while_revalidate`"),
            Excludes("inline_refresh", "cannot be combined with `inline_refresh`, whose caller cannot stop waiting for a refresh that it runs itself: remove one");
        /// After expiry, serves the old value for this long, or `"forever"`, if the load fails.
        stale_if_error = "1h" => Window, Builder, EXPIRY, Fallible;
        /// After a failed load, serves the old value for this long before it tries again. Default: 1s.
        retry_after = "5s" => Duration, Builder,
            Needs(&["revalidate_window", "refresh_ahead", "stale_while_revalidate", "stale_if_error"], "applies only while an old value can be served: add `revalidate_window`, `refresh_ahead`, `stale_while_revalidate` or `stale_if_error`");
        /// The lifetime of a negative outcome, or `"forever"`. Without it, those are not cached.
        ///
        /// For a loader that returns `Result<V, E>` the negative outcomes are errors, so the
        /// cache needs [`share_error`](Self::share_error) too. Without it that loader's
        /// first miss panics.
        negative_ttl = "15s" => Window, Builder;
        negative_if = "|error| error.is_not_found()" => Code, Errors, OF_ERROR, Fallible,
            Needs(&["negative_ttl"], "needs a lifetime for the errors that it picks: add `negative_ttl`");
        load_timeout = "2s" => Duration, Halves, NO_LIMIT, Fallible, Async("a sync body cannot be interrupted");
        detach => Flag, Halves, Async("a sync body always runs to its end");
        /// Makes the caller whose hit starts a refresh run it, so that no task is spawned.
        inline_refresh => Flag, Builder,
            Needs(&["revalidate_window", "refresh_ahead", "stale_while_revalidate"], "needs a refresh to run: add `revalidate_window`, `refresh_ahead` or `stale_while_revalidate`");
        /// With `false`, every miss runs the loader.
        single_flight = false => Switch, Builder,
            Excludes("store", "cannot be `false` with `store`, where only the holder of a key's lease may store it: remove one");
        /// The most bodies of this cache that run at once in this process. Other misses wait for a
        /// permit, and a refresh is skipped.
        max_loads = 32 => Count, Builder, NO_LIMIT;
        carry = "[TENANT]" => Code, Builder, CARRY;
        share_error = "|error| error.kind().into()" => FlagOrCode, Errors, OF_ERROR, Fallible;
        /// The most entries, or with a `weigher` their total weight. Default: 10,000.
        capacity = 1_000 => Capacity, Builder, CAPACITY;
        weigher = "|page| page.len()" => Code, Builder, Takes(&[1, 2], "a closure of the value, or of the key and the value"),
            Needs(&["capacity"], "needs a limit in its own unit, as the default of 10,000 counts entries: add `capacity`");
        eviction = r#""lru""# => Code, Builder;
        /// When the cache is full, admits a key only the second time that it is loaded.
        doorkeeper => Flag, Builder;
        on_remove = "|key, value, cause| .." => Code, Builder, Takes(&[3], "a closure of the key, the value and the cause");
        /// Counts the keys that are called most, for [`Cache::hot_keys`].
        hot_keys => Flag, Builder;
        skip = "(db, self)" => Names, Call;
        key = "(org, id)" => Code, Call;
        tags = r#"[format!("org:{org}")]"# => Code, Call;
        tags_from = r#"|user| [format!("org:{}", user.org)]"# => Code, Builder, OF_VALUE;
        /// Removes a value when the key of any cached call that its load made is invalidated or set.
        follow => Flag, Builder;
        when = "!query.is_empty()" => Code, Call;
        batch = "ids" => Code, Call;
        /// The most keys that one load of [`Cache::get_or_load_many`] gets. A longer list takes several.
        max_batch = 500 => Count, Builder, NO_LIMIT;
        /// Makes the misses of separate calls of [`Cache::get_or_load_many`] wait up to this long, and
        /// share one load.
        gather = "2ms" => Duration, Builder,
            Excludes("single_flight", "cannot be combined with `single_flight = false`, which has every miss run the body itself: remove one");
        handle = "users" => Code, Call;
        cache = "self.users" => Code, Call;
        name = r#""users""# => Code, Builder;
        store = "STORE" => Code, Attach, STORE;
        version = "2" => Code, Stored, IN_STORE;
        codec = "Json" => Code, Attach, CODEC, IN_STORE;
        /// How long a process serves its copy in memory before it asks the store again. Default: 10s.
        /// With zero, no copies are kept.
        local_ttl = "10s" => Duration, Stored, IN_STORE;
        /// With `stale_if_error`: when the store and the load both fail, serves this process's last
        /// copy. That copy may have been invalidated by a process that this one could not hear.
        local_fallback => Flag, Stored,
            Needs(&["store"], "is for the time when a store fails: add `store`, or remove it, as `stale_if_error` alone already serves what is in memory"),
            Needs(&["stale_if_error"], "needs a limit on the age of what it serves: add `stale_if_error`");
    } };
}

const LIFETIME: &str = "needs values that expire: add `ttl` or `ttl_from`";
const EXPIRY: Rule = Rule::Needs(&["ttl", "ttl_from"], LIFETIME);
const IN_STORE: Rule = Rule::Needs(&["store"], "applies only to values in a store: add `store`");
const NO_SLIDING: Rule = Rule::Excludes(
    "sliding",
    "cannot be combined with `sliding`, where each hit restarts the lifetime and a key in use never gets that old: remove one",
);
const NO_LIMIT: Rule = Rule::NotZero("leave it out for no limit");
const OF_VALUE: Rule = Rule::Takes(&[1], "a closure of the value");
const OF_ERROR: Rule = Rule::Takes(&[1], "a closure of the error");
pub(crate) const CAPACITY: Rule = Rule::NotZero("for no limit write \"unbounded\"");
pub(crate) const STORE: Rule = Rule::Takes(&[], "a store, which `store::open(url)` makes");
pub(crate) const CODEC: Rule = Rule::Takes(&[], "a value from `memo_runtime::codec`");
pub(crate) const CARRY: Rule =
    Rule::Async("a sync body runs on its caller's thread, which has its task-locals");

cache_options!(settings Settings);

impl Settings {
    /// The table.
    pub const ROWS: &[Row] = cache_options!(rows);

    /// Whether a hit can start a refresh.
    pub fn refreshes(&self) -> bool {
        self.revalidate_window.is_set()
            || self.refresh_ahead.is_set()
            || self.stale_while_revalidate.is_set()
    }

    /// The rules that are broken. Beside those in the table, there are some that look into values.
    pub fn violations(&self) -> Vec<Violation> {
        let mut found = Vec::new();
        let mut bad = |option, text| found.push((option, Fault::Value, text));
        if let (Given::Value(window), Given::Value(ttl)) = (self.revalidate_window, self.ttl)
            && window >= ttl
        {
            let (window, ttl) = (format_duration(window), format_duration(ttl));
            bad("revalidate_window", format!("({window}) must be shorter than `ttl` ({ttl})"));
        }
        let share = |share, range| format!("({share}) is a share of the lifetime: {range}");
        if let Some(jitter) = self.jitter.value().filter(|share| !(0.0..1.0).contains(share)) {
            bad("jitter", share(jitter, "at least 0 and below 1, like 0.1"));
        }
        if let Some(ahead) = self.refresh_ahead.value().filter(|&own| !(own > 0.0 && own < 1.0)) {
            bad("refresh_ahead", share(ahead, "above 0 and below 1, like 0.8"));
        }
        if self.capacity == Given::Value(u64::MAX) && (self.eviction || self.doorkeeper) {
            let text = "has no effect on a cache that is never full: remove it, or give `capacity` a number";
            let option = if self.eviction { "eviction" } else { "doorkeeper" };
            found.push((option, Fault::Exclusion, text.to_owned()));
        }
        violations(self.list(), found)
    }
}
