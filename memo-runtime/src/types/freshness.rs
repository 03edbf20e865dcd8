//! Pure decisions from times and options: serve, refresh or load.

use crate::types::time::{NEVER, Nanos};

/// The options that bear on an entry's age. A window of zero is off.
#[derive(Debug, Clone, Default)]
pub(crate) struct Freshness {
    /// [`NEVER`] when values last until they are evicted.
    pub(crate) ttl: Nanos,
    pub(crate) negative_ttl: Nanos,
    pub(crate) sliding: bool,
    pub(crate) early: Early,
    pub(crate) stale_while_revalidate: Nanos,
    pub(crate) stale_if_error: Nanos,
}

/// When a value is refreshed before it expires.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Early {
    #[default]
    Never,
    /// With a rising probability, in this last stretch of its lifetime.
    Window(Nanos),
    /// Once this share of its lifetime has passed.
    Ahead(f64),
}

/// What a call does with a value that it found.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Verdict {
    /// Serve it.
    Fresh,
    /// Serve it, and start a refresh with this probability.
    Ageing(f64),
    /// It has expired. Serve it while a refresh runs.
    Stale,
    /// It has expired. Load, and serve it only if that fails.
    Fallback,
    /// It may not be served at all.
    Dead,
}

impl Freshness {
    /// The options that apply to entries in memory. In front of a store, a copy just expires.
    pub(crate) fn in_memory(&self, has_store: bool) -> Self {
        if has_store { Self { ttl: self.ttl, ..Self::default() } } else { self.clone() }
    }

    /// Judges a value that was given `lifetime` and expires at `expires`.
    pub(crate) fn judge(&self, expires: Nanos, lifetime: Nanos, now: Nanos) -> Verdict {
        if expires == NEVER {
            return Verdict::Fresh;
        }
        if let Some(overdue) = now.checked_sub(expires) {
            return if overdue < self.stale_while_revalidate {
                Verdict::Stale
            } else if overdue < self.stale_if_error {
                Verdict::Fallback
            } else {
                Verdict::Dead
            };
        }
        let window = self.window(lifetime);
        match window.checked_sub(expires - now) {
            None => Verdict::Fresh,
            Some(_) if matches!(self.early, Early::Ahead(_)) => Verdict::Ageing(1.0),
            Some(elapsed) => Verdict::Ageing(refresh_probability(elapsed as f64 / window as f64)),
        }
    }

    /// How long before its expiry a value can be refreshed.
    pub(crate) fn window(&self, lifetime: Nanos) -> Nanos {
        match self.early {
            Early::Never => 0,
            Early::Window(window) if window < lifetime => window,
            // `ttl_from` or `jitter` cut the lifetime below the window. Left whole, the
            // window would make each new value due for a refresh at once.
            Early::Window(_) => lifetime / 2,
            Early::Ahead(share) => lifetime.saturating_sub((lifetime as f64 * share) as Nanos),
        }
    }

    /// How long after its expiry a value may still be served.
    pub(crate) fn grace(&self) -> Nanos {
        self.stale_while_revalidate.max(self.stale_if_error)
    }

    /// Whether a hit can start a refresh.
    #[cfg(feature = "store")]
    pub(crate) fn refreshes(&self) -> bool {
        self.early != Early::Never || self.stale_while_revalidate > 0
    }

    /// Whether any decision depends on the lifetime, and not on the deadline alone.
    pub(crate) fn reads_lifetime(&self) -> bool {
        self.sliding || self.early != Early::Never
    }
}

/// The chance that a hit starts a refresh, `progress` of the way through
/// `revalidate_window`: 0 when the window opens and 0.999 at expiry.
///
/// ```
/// let halfway = memo_runtime::refresh_probability(0.5);
/// assert!((halfway - 0.968).abs() < 0.001);
/// ```
pub fn refresh_probability(progress: f64) -> f64 {
    1.0 - (-(1000f64.ln()) * progress.clamp(0.0, 1.0)).exp()
}
