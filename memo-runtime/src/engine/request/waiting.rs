//! What a wait means for a request, when it ends or takes too long.

use futures_util::future::BoxFuture;

use crate::context::events::event::EventKind;
use crate::engine::claim::{Claim, Purpose};
use crate::engine::read::Intent;
use crate::engine::request::{Request, wait_for};
use crate::engine::step::MAX_FAILURES;
use crate::engine::wait::{On, Wait, Woken};
use crate::flight::provenance::Provenance;
use crate::flight::signal::Completion;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::explanation::Source;

impl<'a> Request<'a> {
    /// The answer that the end of its wait gives this call, if any.
    pub(in crate::engine) fn after_wait(&mut self, woken: Woken) -> Option<Cached> {
        match woken {
            Woken::Ended(ending) => {
                let (completion, provenance) = &*ending;
                let cached = self.after_load(completion, provenance)?;
                self.witness.as_ref().inspect(|witness| {
                    witness.answered(Source::Joined, provenance, self.engine.now())
                });
                return Some(cached);
            }
            Woken::Turn(turn) => (self.goes_alone, self.turn) = (turn.is_none(), turn),
            Woken::Recheck => {
                (self.is_rechecking, self.goes_alone) = (true, executor::blocks_pool_worker())
            }
            Woken::TakeStale => {
                // The old value is looked up again, as time has passed.
                self.intent = Intent::Load;
                return self.servable();
            }
        }
        None
    }

    fn after_load(&mut self, completion: &Completion, provenance: &Provenance) -> Option<Cached> {
        use Completion::{Cancelled, Done, Failed, InStore};
        let is_first = !std::mem::replace(&mut self.has_waited, true);
        let falls_back = match self.intent {
            // That load began before the refresh was asked for, and the next one did not.
            Intent::Force if is_first => return None,
            Intent::Force | Intent::Bypass => false,
            Intent::Load => self.engine.local.stale_if_error > 0,
            Intent::Refresh(_) => {
                self.intent = Intent::Load;
                true
            }
        };
        let needs_links = self.witness.as_ref().is_some_and(|witness| witness.needs_links);
        match completion {
            // This call may have begun after an invalidation that the load learned of only at its end.
            Done(_) | InStore(_) | Failed(Some(_))
                if is_first && (provenance.is_outdated || provenance.is_doubtful) =>
            {
                None
            }
            InStore(_) if needs_links && provenance.links.is_none() && is_first => None,
            // It may be from before another process's invalidation, or have expired on its way.
            Done(_) | InStore(_) if is_first && self.is_late => None,
            InStore(Cached::Value(_)) if is_first && self.engine.config.ttl_from.is_some() => None,
            Done(Cached::Absent) | InStore(Cached::Absent) if !self.optional => None,
            Done(cached) | InStore(cached) => Some(cached.clone()),
            Cancelled => None,
            Failed(error) => {
                self.failures = self.failures.saturating_add(1);
                let old = falls_back
                    .then(|| self.engine.fallback(self.hash, self.key(), self.witness.as_ref()))
                    .flatten();
                old.map(Cached::Value).or_else(|| error.clone().map(Cached::Error))
            }
        }
    }

    /// For a call that has waited for `load_timeout`: finds the old value to serve instead, if any.
    pub(in crate::engine) fn fallback(&self) -> BoxFuture<'a, Option<Erased>> {
        let (engine, hash, address) = (self.engine.clone(), self.hash, self.address.clone());
        let serves_stale =
            engine.config.freshness.stale_if_error > 0 && !matches!(self.intent, Intent::Force);
        let (key, witness) = (self.key.clone().filter(|_| serves_stale), self.witness.clone());
        Box::pin(async move {
            let key = key?;
            let Some((attached, address)) = engine.store_tier().zip(address) else {
                return engine.fallback(hash, &key, witness.as_ref());
            };
            match engine.get_from_store(attached, &address, true, witness.as_ref()).await {
                Ok(found) => found.flatten(),
                Err(_) => {
                    let (value, provenance) = engine.last_copy(hash, &key)?;
                    engine.tell_of_hit(witness.as_ref(), Some(provenance));
                    Some(value)
                }
            }
        })
    }

    /// Waits for the load of this call's own claim, which is to be left with another caller. `None`
    /// if it is not a leader's, or has been let down by others too often.
    pub(in crate::engine) fn wait_for_own(&mut self, claim: &Claim<'_>) -> Option<Wait> {
        let ticket = claim
            .ticket
            .filter(|_| claim.purpose != Purpose::Refresh && self.failures < MAX_FAILURES)?;
        let (now, mut shard) = (self.engine.now(), self.engine.memory.lock(self.hash));
        let flight = Some(shard.extra().flights.get(ticket.flight))
            .filter(|flight| flight.is_led_by(ticket))?;
        let wait = Wait::new(On::Leader(wait_for(flight, now)?), self.limit(flight, now, true)?);
        (self.has_waited, self.is_late) = (true, false);
        Some(wait)
    }

    /// Counts a call that waits for a key which another call has ordered.
    pub(in crate::engine) fn count_coalesced(&mut self) {
        (self.counted, self.is_rechecking) = (true, true);
        let mut shard = self.engine.memory.lock(self.hash);
        shard.extra().misses += 1;
        shard.extra().coalesced += 1;
        drop(shard);
        self.engine.config.reporter.report(Some(self.hash), EventKind::Miss { coalesced: true });
    }

    /// [`Request::after_wait`] for such a load, whose claim has counted the miss.
    pub(in crate::engine) fn after_order(&mut self, completion: &Completion) -> Option<Cached> {
        (self.counted, self.is_rechecking) = (true, true);
        self.after_load(completion, &Provenance::default())
    }
}
