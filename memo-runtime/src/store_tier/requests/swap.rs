//! Putting entries in the place of their leases.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::fast::RandomState;

use crate::store::combine::{Call, answer_all};
use crate::store::op::{Action, Expected, Op, Purpose, Reply};
use crate::store_tier::entries::generations;
use crate::store_tier::requests::Requests;
use crate::store_tier::requests::leases::{Held, PLACEHOLDER_TTL};
use crate::store_tier::requests::verify::keep;
use crate::types::link::Link;

/// A lease, and the entry that is to take its place. Without one, the key is left empty.
pub(crate) struct Swap {
    pub(crate) held: Arc<Held>,
    pub(crate) entry: Option<Bytes>,
    pub(crate) ttl: Option<Duration>,
    /// The generations of the tags of `tags_from`.
    pub(crate) late_generations: Vec<Link>,
}

/// One round trip, which also makes each generation last as long as its entries do. Tells for each swap
/// whether its lease and its generations still stood. `None` if the store fails. It takes the entries.
pub(crate) async fn swap_all(requests: &Requests, swaps: &mut [Swap]) -> Option<Vec<bool>> {
    let mut ops = Vec::with_capacity(swaps.len() + 1);
    ops.extend(swaps.iter_mut().map(Swap::take_op));
    let (mut places, mut kept) = (HashMap::<_, _, RandomState>::default(), Vec::new());
    for Swap { held, ttl, .. } in swaps.chunk_by(Swap::keeps_same_generations).map(|run| &run[0]) {
        for generation in held.generations.all.iter() {
            let at = *places
                .entry(generation)
                .or_insert_with(|| (kept.push((generation, *ttl)), kept.len() - 1).1);
            kept[at].1 = kept[at].1.zip(*ttl).map(|(longest, own)| longest.max(own));
        }
    }
    ops.extend(
        kept.into_iter().map(|((key, generation), ttl)| generations::keep(key, generation, ttl)),
    );
    ops.extend(swaps.iter().filter_map(|swap| Some(swap.held.beside.as_ref()?.release())));

    ops.extend(swaps.iter().flat_map(|swap| {
        swap.late_generations.iter().map(|generation| keep(generation, swap.ttl))
    }));

    let replies = requests.execute(&ops).await.ok()?;
    let (of_swaps, of_generations) = replies.split_at(swaps.len());
    let all_stand = of_generations[..places.len()].iter().all(is_yes);
    let stood = |(swap, reply): (&Swap, &Reply)| {
        let stands = |generation| is_yes(&of_generations[places[generation]]);
        is_yes(reply) && (all_stand || swap.held.generations.all.iter().all(stands))
    };
    let stood: Vec<_> = swaps.iter().zip(of_swaps).map(stood).collect();

    // If only a generation is gone, the entry was written, though nobody will serve it.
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
pub(crate) async fn swap_for_calls(requests: Arc<Requests>, calls: Vec<Call<Swap, bool>>) {
    let (mut swaps, senders): (Vec<_>, Vec<_>) = calls.into_iter().unzip();
    let stood = swap_all(&requests, &mut swaps).await.unwrap_or_default();
    answer_all(senders.into_iter().zip(stood).collect()).await;
}

fn is_yes(reply: &Reply) -> bool {
    *reply == Reply::Done(true)
}

impl Swap {
    fn keeps_same_generations(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|swap| &swap.held.generations.all);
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
