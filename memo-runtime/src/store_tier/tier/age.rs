//! How long an entry in the store lasts for this process, whatever settings and clock its writer had.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::store_tier::entries::envelope::{Header, Kind, Note};
use crate::store_tier::tier::Rules;
use crate::types::erased::ErasedRef;
use crate::types::freshness::Verdict;
use crate::types::time::{MILLISECOND, NEVER, Nanos, nanos};

/// An entry's lifetime, the date at which that ends, and what follows from it now.
pub(super) struct Age {
    pub(super) lifetime: Nanos,
    pub(super) expires: Nanos,
    pub(super) verdict: Verdict,
}

/// The difference between two times that is put down to clocks and rounding.
fn slack(lifetime: Nanos) -> Nanos {
    (lifetime / 16).min(1_000 * MILLISECOND)
}

impl Rules {
    /// The writer's lifetime, or this process's if that is shorter.
    pub(super) fn lifetime_of(&self, header: &Header) -> Nanos {
        let freshness = &self.freshness;
        header.lifetime.min(match header.kind {
            Kind::Value => freshness.ttl,
            _ => freshness.negative_ttl,
        })
    }

    /// `None` if the entry's date says nothing of its age, since it is still to come.
    pub(super) fn age(&self, header: &Header, lifetime: Nanos, date: Nanos) -> Option<Age> {
        let judged = |expires, verdict| Some(Age { lifetime, expires, verdict });
        if lifetime == NEVER {
            return judged(NEVER, Verdict::Fresh);
        }
        if lifetime > 0 && header.written.saturating_sub(date) > slack(lifetime) {
            return None;
        }
        let expires = header.written.min(date).saturating_add(lifetime);
        let verdict = match header.kind {
            // Its date is that of a hit, and its load may be any time ago.
            _ if header.has(Note::Slid) && !self.freshness.sliding => Verdict::Dead,
            Kind::Value => self.freshness.judge(expires, lifetime, date),
            _ if date < expires => Verdict::Fresh,
            _ => Verdict::Dead,
        };
        judged(expires, verdict)
    }

    /// Whether an entry that is about to be written has more time than `ttl_from` gives its value.
    pub(super) fn outlasts_ttl_from(&self, header: &Header, value: ErasedRef<'_>) -> bool {
        self.shorter_lifetime(header, value, header.written).is_some()
    }

    /// The lifetime that `ttl_from` gives an entry's value, if that is less than the entry has.
    ///
    /// A function that counts down to a date in the value gives less at each call. If it gives just
    /// what the entry has left, it agrees with the writer's.
    pub(super) fn shorter_lifetime(
        &self,
        header: &Header,
        value: ErasedRef<'_>,
        date: Nanos,
    ) -> Option<Nanos> {
        let ttl_from = self.ttl_from.as_ref().filter(|_| !header.has(Note::OwnLifetime))?;
        // It may not expect a value whose date has passed. That is then loaded again.
        let own = catch_unwind(AssertUnwindSafe(|| nanos(ttl_from(value))));
        let Ok(own) = own else { return Some(0) };
        let left = header.written.saturating_add(header.lifetime).saturating_sub(date);
        (own < header.lifetime && own.abs_diff(left) > slack(header.lifetime)).then_some(own)
    }
}
