//! What a wait means for a request, when it ends or takes too long.

use futures_util::future::BoxFuture;

use crate::engine::load::claim::Claim;
use crate::engine::read::Intent;
use crate::engine::request::load::pool_limit;
use crate::engine::request::step::{MAX_FAILURES, Step};
use crate::engine::request::wait::{Expiry, Wait, Woken};
use crate::engine::request::{Request, wait_for};
use crate::flight::provenance::Provenance;
use crate::flight::signal::Completion;
use crate::rt::executor;
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::explanation::Source;

impl<'a> Request<'a> {
    /// The answer that the end of its wait gives this call, if any.
    pub(crate) fn after_wait(&mut self, woken: Woken) -> Option<Cached> {
        match woken {
            Woken::Ended(ending) => {
                let (completion, provenance) = &*ending;
                let cached = self.after_load(completion, provenance)?;
                self.observer.as_ref().inspect(|observer| {
                    observer.answered(Source::Joined, provenance, self.engine.now())
                });
                return Some(cached);
            }
            Woken::Permit(permit) => (self.goes_alone, self.permit) = (permit.is_none(), permit),
            Woken::Expired(Expiry::Recheck) => {
                (self.is_rechecking, self.goes_alone) = (true, executor::blocks_pool_worker())
            }
            Woken::Expired(Expiry::TakeFailure) => {
                return self.servable().or_else(|| self.last_failure.take().map(Cached::Error));
            }
            Woken::Expired(Expiry::TakeStale) => {
                // The old value is looked up again, as time has passed.
                self.intent = Intent::Load;
                return self.servable();
            }
        }
        None
    }

    fn after_load(&mut self, completion: &Completion, provenance: &Provenance) -> Option<Cached> {
        use Completion::{Cancelled, Described, Done, Failed, InStore};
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
        let needs_links = self.observer.as_ref().is_some_and(|observer| observer.needs_links);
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
            Failed(_) | Described(_) => {
                self.failures = self.failures.saturating_add(1);
                let old = falls_back
                    .then(|| self.engine.fallback(self.hash, self.key(), self.observer.as_ref()))
                    .flatten();
                match completion {
                    Failed(Some(error)) if old.is_none() => {
                        return Some(Cached::Error(error.clone()));
                    }
                    Described(text) => self.last_failure = Some(text.clone()),
                    _ => {}
                }
                old.map(Cached::Value)
            }
        }
    }

    /// For a call that has waited for `load_timeout`: finds the old value to serve instead, if any.
    pub(crate) fn fallback(&self) -> BoxFuture<'a, Option<Erased>> {
        let (engine, hash, address) = (self.engine.clone(), self.hash, self.address.clone());
        let serves_stale =
            engine.config.freshness.stale_if_error > 0 && !matches!(self.intent, Intent::Force);
        let (key, observer) = (self.key.clone().filter(|_| serves_stale), self.observer.clone());
        Box::pin(async move {
            let key = key?;
            let Some((attached, address)) = engine.store_tier().zip(address) else {
                return engine.fallback(hash, &key, observer.as_ref());
            };
            match engine.get_from_store(attached, &address, true, observer.as_ref()).await {
                Ok(found) => found.flatten(),
                Err(_) => {
                    let (value, provenance) = engine.last_copy(hash, &key)?;
                    engine.tell_of_hit(observer.as_ref(), Some(provenance));
                    Some(value)
                }
            }
        })
    }

    /// What the call does for its key if it leaves its claim with a batch leader. `None` if it must
    /// not: the claim is no leader's, or others have let the call down too often.
    pub(crate) fn without(&mut self, claim: &mut Claim<'_>) -> Option<Step<'a>> {
        let Some(ticket) = claim.ticket.filter(|_| self.failures < MAX_FAILURES) else {
            return claim.refreshed_value().map(|old| Step::Done(Cached::Value(old)));
        };
        let (now, mut shard) = (self.engine.now(), self.engine.memory.lock(self.hash));
        let flight = shard.extra().flights.get(ticket.flight);
        claim.is_queued |= flight.set_stage(ticket, claim.queued_stage(), now);
        flight.is_led_by(ticket).then_some(())?;
        let recheck = self.recheck(flight, now)?;
        let wait = Wait::on(Some(wait_for(flight, now, Some(recheck))?), pool_limit());
        (self.has_waited, self.is_late) = (true, false);
        Some(Step::Wait(wait))
    }
}
