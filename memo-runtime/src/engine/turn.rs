//! `max_loads`: a run of the body waits for its turn, with its keys claimed.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::{Either, select};

use crate::engine::claim::{Claim, Purpose};
use crate::flight::turns::Turns;
use crate::rt::timer;

/// Waits until the run of these claims may begin. `false` means that a load which has a turn
/// needed one of the keys and took it over, so the call must drop the claims and start again.
pub(super) async fn take_turn(claims: &mut [Claim<'_>]) -> bool {
    let Some(turns) = claims[0].engine.turns.clone() else { return true };
    let may_begin = wait(&turns, claims).await;
    if may_begin {
        claims
            .iter()
            .filter(|claim| claim.is_shared() && claim.purpose != Purpose::Refresh)
            .for_each(count);
    }
    may_begin
}

fn count(claim: &Claim<'_>) {
    let is_forced = claim.purpose == Purpose::Forced;
    if let Some(attached) = claim.engine.store_tier() {
        return attached.count_load(is_forced);
    }
    let mut shard = claim.engine.memory.lock(claim.hash);
    shard.extra().started += 1;
    shard.extra().refreshes += u64::from(is_forced);
}

async fn wait(turns: &Arc<Turns>, claims: &mut [Claim<'_>]) -> bool {
    let (engine, load) = (claims[0].engine.clone(), claims[0].load);
    if load.inside(|| turns.is_held_for_caller()) {
        return true;
    }
    let mut turn = turns.try_take();
    if turn.is_none() {
        let led = set_awaits_turn(claims, true);
        if let Some(mut waiting) = load.inside(|| turns.wait()) {
            engine.queued_loads.fetch_add(1, Relaxed);
            turn = loop {
                let Some(later) = engine.refreshes.drop_hung(engine.now()) else {
                    break waiting.await;
                };
                if let Either::Left((turn, _)) = select(&mut waiting, timer::sleep(later)).await {
                    break turn;
                }
            };
        }
        if set_awaits_turn(claims, false) < led {
            return false;
        }
    }
    claims[0].extra().turn = turn.map(|turn| turn.held_by(load));
    true
}

/// Tells the waiters of the claims that lead their flights, and returns how many do.
fn set_awaits_turn(claims: &[Claim<'_>], awaits_turn: bool) -> usize {
    let now = claims[0].engine.now();
    let tell = |claim: &Claim<'_>| {
        let (ticket, mut shard) = (claim.ticket?, claim.engine.memory.lock(claim.hash));
        let flight = shard.extra().flights.get(ticket.flight);
        let signal = flight.is_led_by(ticket).then(|| flight.signal(now, false))?;
        signal.awaits_turn.store(awaits_turn, Relaxed);
        // The wait for a turn does not count towards the time after which a load gives way.
        signal.since.store(now, Relaxed);
        Some(())
    };
    claims.iter().filter_map(tell).count()
}
