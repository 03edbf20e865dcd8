//! Watches the leases that calls here have found taken, to see when a holder has to give way.
//!
//! The lease is not taken from it. A load here merely runs beside the holder's, and the first of
//! the two to end is written.

use std::sync::{Arc, Mutex};

use foldhash::HashMap;

use crate::flight::takeover::{Suspect, TakeoverDelay};
use crate::rt::sync::lock_std;
use crate::types::time::Nanos;

/// With this many, the half that was seen longest ago is forgotten.
const MAX_WATCHED: usize = 1_024;

pub(super) struct Holders {
    takeover: Arc<TakeoverDelay>,
    by_key: Mutex<HashMap<Arc<str>, Holder>>,
}

struct Holder {
    lease: u128,
    suspect: Suspect,
    /// When it was first seen, or last gave way.
    since: Nanos,
    last_seen: Nanos,
}

impl Holders {
    pub(super) fn new(takeover: Arc<TakeoverDelay>) -> Self {
        Self { takeover, by_key: Mutex::default() }
    }

    /// Notes that a call has found this lease on a key, and tells whether the call is to load too.
    /// `is_overdue` is whether the call knows already that the holder has to give way.
    pub(super) fn gives_way(
        &self,
        key: &Arc<str>,
        lease: u128,
        seen: Suspect,
        is_overdue: bool,
        now: Nanos,
    ) -> bool {
        let mut by_key = lock_std(&self.by_key);
        if by_key.len() >= MAX_WATCHED {
            let mut times: Vec<_> = by_key.values().map(|holder| holder.last_seen).collect();
            let median = *times.select_nth_unstable(MAX_WATCHED / 2).1;
            by_key.retain(|_, holder| holder.last_seen > median);
        }
        let new = || Holder { lease, suspect: seen, since: now, last_seen: now };
        let holder = by_key.entry(Arc::clone(key)).or_insert_with(new);
        if holder.lease != lease {
            *holder = Holder { suspect: Suspect { is_given_up: false, ..seen }, ..new() };
        } else {
            holder.suspect.is_given_up |= seen.is_given_up;
        }
        holder.last_seen = now;
        let Suspect { is_refresh, is_given_up, predecessors } = holder.suspect;
        // Only the refresh itself gives way at once, and not the load that took its place.
        let is_refresh = is_refresh && !(is_given_up && predecessors > 0);
        let limit = self.takeover.of(Suspect { is_refresh, ..holder.suspect });
        let gives_way = is_overdue || now.saturating_sub(holder.since) >= limit;
        if gives_way {
            holder.suspect = Suspect { is_given_up: false, predecessors: predecessors + 1, ..seen };
            holder.since = now;
        }
        gives_way
    }

    pub(super) fn give_up(&self, key: &str) {
        if let Some(holder) = lock_std(&self.by_key).get_mut(key) {
            holder.suspect.is_given_up = true;
        }
    }
}
