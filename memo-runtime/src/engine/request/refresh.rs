//! A request that has a value to serve, and has drawn its refresh.

use std::sync::Arc;

use crate::engine::load::claim::Purpose;
use crate::engine::request::step::{Step, Then};
use crate::engine::request::wait::{Expiry, Wait};
use crate::engine::request::{Found, Request, wait_for};
use crate::engine::state::Shard;
use crate::engine::state::refreshes::RefreshPermit;
use crate::flight::loads::{Flight, Role};
use crate::memory::shard::EntryRef;
use crate::rt::timer;
use crate::types::cached::Cached;
use crate::types::time::{MILLISECOND, Nanos};

/// A refresh that its runtime has not started for this long is run by the next caller. That
/// runtime may be idle, as one is between two calls of `block_on`.
const MAX_QUEUED: Nanos = 1_000 * MILLISECOND;

impl<'a> Request<'a> {
    /// Starts a refresh, unless one is running. If it needs a permit and has none, the error says
    /// whether the refresh may be a task.
    pub(super) fn refresh(
        &mut self,
        mut shard: Shard<'_>,
        mut found: Found,
        refresh_permit: Option<&Arc<RefreshPermit>>,
        stale: bool,
    ) -> Result<Step<'a>, bool> {
        let (limit, now) =
            (self.engine.config.wait_for_refresh.filter(|_| stale), self.engine.now());
        let wait = |flight: &mut Flight<EntryRef>| {
            let limit = Some((timer::sleep(limit?), Expiry::TakeStale));
            Some(Wait::on(Some(wait_for(flight, now, None)?), limit))
        };
        let flight = found.flight.map(|flight| shard.extra().flights.get(flight));
        let mut led = flight.filter(|flight| flight.leader().is_some());
        let queued_since = led.as_ref().and_then(|flight| flight.queued_since());
        if let Some(flight) = &mut led {
            let stays = match queued_since {
                Some(since) => now.saturating_sub(since) < MAX_QUEUED,
                None => self.recheck(flight, now).is_some(),
            };
            if stays {
                return Ok(wait(flight)
                    .map_or_else(|| Step::Done(Cached::Value(self.take_old())), Step::Wait));
            }
        }
        let refresh_permit = refresh_permit.ok_or(queued_since.is_none())?;
        match led {
            Some(flight) if queued_since.is_some() => {
                flight.revoke();
                found.flight = None;
            }
            Some(flight) => self.leftovers.0 = Some(flight.supersede()),
            None => {}
        }
        let load = refresh_permit.load;
        let role =
            if refresh_permit.in_background { Role::Queued(load, now) } else { Role::Leader(load) };
        let mut claim = self.claim(&mut shard, found, role, load, Purpose::Refresh);
        claim.extra().refresh_permit = Some(Arc::clone(refresh_permit));
        let flight = shard.extra().flights.get(claim.ticket.expect("it has just joined").flight);
        flight.signal(now, true);
        if !refresh_permit.in_background {
            return Ok(Step::Load(claim));
        }
        let then = wait(flight).map_or_else(|| Then::Serve(self.take_old()), Then::Wait);
        Ok(Step::Background(claim, then))
    }
}
