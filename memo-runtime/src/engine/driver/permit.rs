//! `max_loads`: a run waits for its permit with its keys claimed, and with no lease in a store.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::{Either, select};

use crate::engine::driver::Driver;
use crate::engine::driver::run::Member;
use crate::rt::timer;
use crate::types::error::LoadTimeout;

impl Driver<'_> {
    /// Gets a permit for the next run, unless it can do without. `false` means that the claims have
    /// gone back to the store for their leases first.
    pub(super) async fn take_permit(&mut self) -> Result<bool, LoadTimeout> {
        let (engine, load) = (self.engine.clone(), self.runs().load);
        let permits = engine.permits.as_ref().expect("the cache has `max_loads`");
        if self.permit.is_some() || load.inside(|| permits.is_held_for_caller()) {
            return Ok(true);
        }
        self.permit = permits.try_take(false);
        let queue = self.permit.is_none().then(|| load.inside(|| permits.wait())).flatten();
        let Some(mut queue) = queue else { return Ok(true) };

        engine.queued_loads.fetch_add(1, Relaxed);
        let mut had_lease = false;
        for member in &mut self.claimed {
            had_lease |= member.claim.give_back_lease();
            member.claim.start_queueing();
            // The load that it replaces may hang with the very permit.
            if member.claim.has_superseded() {
                permits.give_up();
            }
        }
        let permit = async {
            loop {
                let Some(later) = engine.refreshes.drop_hung(engine.now()) else {
                    return queue.await;
                };
                if let Either::Left((permit, _)) = select(&mut queue, timer::sleep(later)).await {
                    return permit;
                }
            }
        };
        self.permit = self.liveness().track(self.deadline.limit(Duration::ZERO, permit)).await?;
        // Otherwise overload would cancel every body halfway.
        self.deadline.check(engine.config.takeover.usual_load())?;
        if had_lease && self.permit.is_some() && self.stop_queueing(usize::MAX) {
            let has_store = |member: &mut Member<'_>| member.claim.store_progress().is_some();
            self.fetching.extend(self.claimed.extract_if(.., has_store));
        }
        Ok(!self.claimed.is_empty())
    }
}
