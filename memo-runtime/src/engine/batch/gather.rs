//! `gather`: a batch leaves its claims with another caller's, or takes in those of others.
//!
//! A caller that has left a claim waits for that key as for any other call's load.

use std::collections::VecDeque;

use crate::engine::claim::{Claim, Purpose};
use crate::engine::request::Request;
use crate::engine::state::EngineRef;
use crate::engine::wait::Wait;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::gathering::{Gathered, Group, Guest, Offer};
use crate::flight::orders::{Order, Orders, Replies};
use crate::types::erased::Erased;

/// A key of a batch that has no answer yet.
pub(super) struct Wanted<'a> {
    pub(super) number: usize,
    pub(super) request: Request<'a>,
    /// With `gather`: its key in the map that the body returns.
    pub(super) id: Option<Erased>,
}

/// Another caller's key, as its host gets it.
pub(super) struct Left<'a> {
    pub(super) id: Erased,
    pub(super) claim: Claim<'a>,
}

/// The keys of other callers that a host is to load.
#[derive(Default)]
pub(super) struct Guests<'a> {
    /// Those that were ordered come first.
    pub(super) keys: Vec<Left<'a>>,
    pub(super) replies: Option<Replies>,
}

/// Leaves what it can of `claimed` with a host, and moves those keys to `waiting`. If a run is
/// left that is not full, this caller is its host: it waits, and returns the keys of its guests.
pub(super) async fn gather<'a>(
    engine: &EngineRef<'a>,
    group: &Group,
    claimed: &mut VecDeque<(Wanted<'a>, Claim<'a>)>,
    waiting: &mut VecDeque<(Wanted<'a>, Wait)>,
) -> Guests<'a> {
    let (max, load) = (engine.config.max_batch, claimed[0].1.load);
    let Some(longest) = engine.config.gather else { return Guests::default() };
    // A full run goes at once. A body's own calls must not wait for a run that needs its keys.
    if claimed.len() >= max || LoadId::outermost_around(engine.address_in_memory()).is_some() {
        return Guests::default();
    }
    let waits = claimed
        .iter_mut()
        .map(|(wanted, claim)| Some((wanted.request.wait_for_own(claim)?, wanted.id.clone()?)));
    let waits: Vec<_> = waits.collect();
    if waits.iter().any(Option::is_none) {
        waits.into_iter().flatten().for_each(|(wait, _)| wait.withdraw());
        return Guests::default();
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
    let Some(hosting) = hosting else { return Guests::default() };
    let Gathered { guests, orders } = hosting.wait().await;
    let mut keys = Vec::with_capacity(guests.len() + orders.as_ref().map_or(0, Orders::len));
    let claim = |Order { hash, key, id }| {
        let Some(ticket) = engine.begin(hash, &mut Some(key), load, true) else { return false };
        let claim = Claim::new(engine.clone(), hash, Some(ticket), load, Purpose::Miss, true);
        keys.push(Left { id, claim });
        true
    };
    let replies = orders.map(|orders| orders.claim(claim));
    let left = |guest: Guest| *guest.downcast::<Left<'_>>().expect("every guest was left here");
    keys.extend(guests.into_iter().map(left));
    Guests { keys, replies }
}
