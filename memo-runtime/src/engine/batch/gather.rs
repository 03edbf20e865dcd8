//! `gather`: a batch leaves its claims with another caller's, or takes in those of others.
//!
//! A caller that has left a claim waits for that key as for any other call's load.

use std::collections::VecDeque;

use crate::engine::claim::Claim;
use crate::engine::request::Request;
use crate::engine::state::Engine;
use crate::engine::wait::Wait;
use crate::flight::cycles::{Dependency, LoadId};
use crate::flight::gathering::{Group, Guest};
use crate::types::erased::Erased;

/// A key of a batch that has no answer yet.
pub(super) struct Wanted<'a> {
    pub(super) number: usize,
    pub(super) request: Request<'a>,
    /// With `gather`: its key in the map that the body returns.
    pub(super) id: Option<Erased>,
}

/// Another caller's key, as its host gets it.
pub(super) struct Left {
    pub(super) id: Erased,
    pub(super) claim: Claim<'static>,
}

/// Leaves what it can of `claimed` with a host, and moves those keys to `waiting`. If a run is
/// left that is not full, this caller is its host: it waits, and returns the keys of its guests.
pub(super) async fn gather<'a>(
    engine: &Engine,
    group: &Group,
    claimed: &mut VecDeque<(Wanted<'a>, Claim<'a>)>,
    waiting: &mut VecDeque<(Wanted<'a>, Wait)>,
) -> Vec<Left> {
    let (max, load) = (engine.config.max_batch, claimed[0].1.load);
    let Some(longest) = engine.config.gather else { return Vec::new() };
    // A full run goes at once. A body's own calls must not wait for a run that needs its keys.
    if claimed.len() >= max || LoadId::outermost_around(engine.address_in_memory()).is_some() {
        return Vec::new();
    }
    let waits = claimed
        .iter_mut()
        .map(|(wanted, claim)| Some((wanted.request.wait_for_own(claim)?, wanted.id.clone()?)));
    let waits: Vec<_> = waits.collect();
    if waits.iter().any(Option::is_none) {
        waits.into_iter().flatten().for_each(|(wait, _)| wait.withdraw());
        return Vec::new();
    }
    let mut keys: Vec<_> = claimed.drain(..).zip(waits.into_iter().flatten()).collect();
    let hosting = engine.gatherings.join(
        group,
        load,
        &mut keys,
        max,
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
    let Some(hosting) = hosting else { return Vec::new() };
    let left = |guest: Guest| *guest.downcast().expect("every guest was left here");
    hosting.wait(longest).await.into_iter().map(left).collect()
}
