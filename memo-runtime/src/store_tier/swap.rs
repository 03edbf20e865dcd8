//! Putting entries in the place of their leases.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::fast::RandomState;

use crate::store::gather::{Call, answer_all};
use crate::store::op::{Action, Expected, Op, Purpose, Reply};
use crate::store_tier::leases::{Held, PLACEHOLDER_TTL};
use crate::store_tier::requests::Requests;
use crate::store_tier::tokens;
use crate::store_tier::verify::keep;
use crate::types::link::Link;

/// A lease, and the entry that is to take its place. Without one, the key is left empty.
pub(super) struct Swap {
    pub(super) held: Arc<Held>,
    pub(super) entry: Option<Bytes>,
    pub(super) ttl: Option<Duration>,
    /// The tokens of the tags of `tags_from`.
    pub(super) late_tokens: Vec<Link>,
}

/// One round trip, which also makes each token last as long as its entries do. Tells for each swap
/// whether its lease and its tokens still stood. `None` if the store fails. It takes the entries.
pub(super) async fn swap_all(requests: &Requests, swaps: &mut [Swap]) -> Option<Vec<bool>> {
    let mut ops = Vec::with_capacity(swaps.len() + 1);
    ops.extend(swaps.iter_mut().map(Swap::take_op));
    let (mut places, mut kept) = (HashMap::<_, _, RandomState>::default(), Vec::new());
    for Swap { held, ttl, .. } in swaps.chunk_by(Swap::keeps_same_tokens).map(|run| &run[0]) {
        for token in held.generation.tokens.iter() {
            let at = *places
                .entry(token)
                .or_insert_with(|| (kept.push((token, *ttl)), kept.len() - 1).1);
            kept[at].1 = kept[at].1.zip(*ttl).map(|(longest, own)| longest.max(own));
        }
    }
    ops.extend(kept.into_iter().map(|((key, token), ttl)| tokens::keep(key, token, ttl)));
    ops.extend(swaps.iter().filter_map(|swap| Some(swap.held.beside.as_ref()?.release())));

    ops.extend(
        swaps.iter().flat_map(|swap| swap.late_tokens.iter().map(|token| keep(token, swap.ttl))),
    );

    let replies = requests.execute(&ops).await.ok()?;
    let (of_swaps, of_tokens) = replies.split_at(swaps.len());
    let all_stand = of_tokens[..places.len()].iter().all(is_yes);
    let stood = |(swap, reply): (&Swap, &Reply)| {
        let stands = |token| is_yes(&of_tokens[places[token]]);
        is_yes(reply) && (all_stand || swap.held.generation.tokens.iter().all(stands))
    };
    let stood: Vec<_> = swaps.iter().zip(of_swaps).map(stood).collect();

    // If only a token is gone, the entry was written, though nobody will serve it.
    let fallen = ops.iter().zip(&stood).filter(|(_, stood)| !**stood);
    let erasures: Vec<_> = fallen.filter_map(|(op, _)| erasure(op)).collect();
    if !erasures.is_empty() {
        requests.leases.in_background(erasures);
    }
    Some(stood)
}

/// Removes the entry that an operation may have written.
fn erasure(op: &Op) -> Option<Op> {
    let Action::Swap { new: Some(entry), .. } = &op.action else { return None };
    Some(Op::swap_if(&*op.key, Expected::head_of(entry), None, None))
}

/// [`swap_all`] for separate calls. One that gets no answer takes that for a failure.
pub(super) async fn swap_for_calls(requests: Arc<Requests>, calls: Vec<Call<Swap, bool>>) {
    let (mut swaps, senders): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
    let stood = swap_all(&requests, &mut swaps).await.unwrap_or_default();
    answer_all(senders.into_iter().zip(stood).collect()).await;
}

fn is_yes(reply: &Reply) -> bool {
    *reply == Reply::Done(true)
}

impl Swap {
    fn keeps_same_tokens(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|swap| &swap.held.generation.tokens);
        self.ttl == other.ttl && Arc::ptr_eq(own, others)
    }

    fn take_op(&mut self) -> Op {
        let Self { held, entry, ttl, .. } = self;
        if entry.is_none() && held.replaces_placeholder {
            return held.hold(PLACEHOLDER_TTL);
        }
        Op::swap_if(&*held.key, held.expected.clone(), entry.take(), *ttl)
            .with_purpose(Purpose::Entry)
    }
}
