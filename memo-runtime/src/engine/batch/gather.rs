//! `gather`: a batch leaves its claims with another caller's, or takes in those of others.
//!
//! A caller that has left a claim waits for that key as for any other call's load.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::engine::claim::{Claim, Purpose};
use crate::engine::request::Request;
use crate::engine::state::EngineRef;
use crate::engine::wait::Wait;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::gathering::{Gathered, Offer};
use crate::flight::group::Group;
use crate::flight::orders::{Order, Orders};
use crate::flight::replies::Replies;
use crate::types::erased::Erased;

/// A key of a batch that has no answer yet.
pub(super) struct Wanted<'a> {
    pub(super) number: usize,
    /// Boxed, since it is large and goes from list to list.
    pub(super) request: Box<Request<'a>>,
    /// With `gather`: its key in the map that the body returns.
    pub(super) id: Option<Erased>,
}

/// Another caller's key, as its host gets it.
struct Left {
    id: Erased,
    claim: Claim<'static>,
}

/// Leaves what it can of `claimed` with a host, and moves those keys to `waiting`. If a run is
/// left that is not full, this caller is its host: it waits, and returns what its guests have left.
pub(super) async fn gather<'a>(
    engine: &EngineRef<'a>,
    group: &Arc<Group>,
    claimed: &mut VecDeque<(Wanted<'a>, Claim<'a>)>,
    waiting: &mut VecDeque<(Wanted<'a>, Wait)>,
) -> Gathered {
    let (max, load) = (engine.config.max_batch, claimed[0].1.load);
    let Some(longest) = engine.config.gather else { return Gathered::default() };
    // A full run goes at once. A body's own calls must not wait for a run that needs its keys.
    if claimed.len() >= max || LoadId::outermost_around(engine.address_in_memory()).is_some() {
        return Gathered::default();
    }
    let waits = claimed
        .iter_mut()
        .map(|(wanted, claim)| Some((wanted.request.wait_for_own(claim)?, wanted.id.clone()?)));
    let waits: Vec<_> = waits.collect();
    if waits.iter().any(Option::is_none) {
        waits.into_iter().flatten().for_each(|(wait, _)| wait.withdraw());
        return Gathered::default();
    }
    let mut keys: Vec<_> = claimed.drain(..).zip(waits.into_iter().flatten()).collect();
    let hosting = engine.gatherings.join(
        group,
        Offer { load, max_batch: max, now: engine.now(), longest },
        &mut keys,
        |((wanted, claim), (wait, id)), host| {
            let mut claim = claim.into_static();
            (claim.extra().witness, claim.extra().host) =
                (None, Some(Dependency::between(claim.load, host)));
            waiting.push_back((wanted, wait));
            Box::new(Left { id, claim })
        },
    );
    for (own, (wait, _)) in keys {
        wait.withdraw();
        claimed.push_back(own);
    }
    let Some(hosting) = hosting else { return Gathered::default() };
    hosting.wait().await
}

/// Adds the keys of a host's guests to its run, which has its own claims already. Those that were
/// ordered come first.
pub(super) fn take_in<'a>(
    Gathered { guests, orders }: Gathered,
    claims: &mut Vec<Claim<'a>>,
    ids: &mut Vec<Erased>,
) -> Option<Replies> {
    let count = guests.len() + orders.as_ref().map_or(0, Orders::len);
    claims.reserve(count);
    ids.reserve(count);
    let replies = orders.map(|orders| {
        let (claimed, replies) = orders.claim(|orders| claim_all(orders, claims));
        ids.extend(claimed);
        replies
    });
    for guest in guests {
        let Left { id, claim } = *guest.downcast().expect("every guest was left here");
        ids.push(id);
        claims.push(claim);
    }
    replies
}

/// Takes the key of each order that it can claim for the load of the first of `claims`, and adds
/// those claims in the same order.
fn claim_all(orders: &mut [Order], claims: &mut Vec<Claim<'_>>) {
    let (engine, load) = (claims[0].engine.clone(), claims[0].load);
    engine.memory.prefetch_shards(orders.len());
    for &mut Order { hash, ref mut key, .. } in orders {
        let ticket = engine.begin(hash, key, load, true, true);
        if ticket.is_some() {
            claims.push(Claim::new(engine.clone(), hash, ticket, load, Purpose::Miss, true));
        }
    }
}
