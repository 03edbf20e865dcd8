//! Checks that what an entry depends on still stands: before the entry is served, and before it is
//! written.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::context::tags::Tag;
use crate::store::op::{Action, Expected, Op, Purpose, Reply, unique_value};
use crate::store_tier::entries::generations::{GENERATION_TTL, tag_key};
use crate::store_tier::entries::invalidation_log::{EPOCH_KEY, Epoch, read_mark};
use crate::store_tier::entries::links::Listed;
use crate::store_tier::requests::Requests;
use crate::types::error::Error;
use crate::types::link::Link;

/// What an entry that is about to be written depends on.
pub(crate) struct Basis<'a> {
    pub(crate) links: &'a [Link],
    pub(crate) late_tags: &'a [Tag],
    /// The epoch of its load, unless that may have missed a mark.
    pub(crate) epoch: Option<Epoch>,
}

impl Requests {
    /// Reads the keys of each list in one round trip. Gives the links of each that stands.
    pub(crate) async fn verify(
        &self,
        lists: &[Vec<Listed<'_>>],
    ) -> Result<Vec<Option<Vec<Link>>>, Error> {
        let keys: BTreeSet<_> = lists.iter().flatten().map(|link| link.key).collect();
        // Before the read, so that a replay which ends during it cannot be missed.
        let are_queued: Vec<_> =
            lists.iter().map(|list| self.any_is_queued(list.iter().map(|link| link.key))).collect();
        let ops: Vec<_> =
            keys.iter().map(|&key| Op::get(key).with_purpose(Purpose::Lookup)).collect();
        let held: BTreeMap<_, _> = keys.into_iter().zip(self.execute(&ops).await?).collect();
        let confirm = |link: &Listed<'_>| match &held[link.key] {
            Reply::Value(Some(bytes)) => link.confirmed_by(bytes),
            _ => None,
        };
        let confirm_all = |(list, is_queued): (&Vec<_>, bool)| {
            list.iter().map(confirm).collect::<Option<_>>().filter(|_| !is_queued)
        };
        Ok(lists.iter().zip(are_queued).map(confirm_all).collect())
    }

    fn any_is_queued<'k>(&self, keys: impl Iterator<Item = &'k str>) -> bool {
        !self.retry_queue.is_empty() && self.retry_queue.covers(keys)
    }

    /// Makes all that these entries depend on last as long as they will, and gets generations for their
    /// late tags. Gives the links to those generations for each entry whose basis still stands.
    pub(crate) async fn secure(
        &self,
        bases: &[Basis<'_>],
        ttl: Option<Duration>,
    ) -> Result<Vec<Option<Vec<Link>>>, Error> {
        let tags: BTreeMap<_, Arc<str>> = bases
            .iter()
            .flat_map(|basis| basis.late_tags)
            .map(|tag| (tag, tag_key(tag).into()))
            .collect();
        let links: BTreeMap<_, _> = bases
            .iter()
            .flat_map(|basis| basis.links)
            .map(|link| ((&link.key, &link.head), link))
            .collect();
        let is_queued = |basis: &Basis<'_>| {
            self.any_is_queued(
                basis
                    .links
                    .iter()
                    .map(|link| &*link.key)
                    .chain(basis.late_tags.iter().map(|tag| &*tags[tag])),
            )
        };
        let are_queued: Vec<_> = bases.iter().map(is_queued).collect();
        let mut ops: Vec<_> = links.values().map(|link| keep(link, ttl)).collect();
        for key in tags.values() {
            // In this order: an invalidation that has left no mark yet is still to delete the generation.
            ops.push(
                Op::add(&**key, unique_value(), Some(GENERATION_TTL))
                    .with_purpose(Purpose::Generation),
            );
            ops.extend(read_mark(key));
        }
        ops.extend((!tags.is_empty()).then(|| Op::get(EPOCH_KEY)));
        let replies = self.execute(&ops).await?;
        let (of_links, of_tags) = replies.split_at(links.len());
        let epoch = of_tags.last().and_then(Epoch::of);

        // An entry that has been refreshed has another header, but the same incarnation.
        let changed =
            links.values().zip(of_links).filter(|(_, reply)| **reply != Reply::Done(true));
        let changed: Vec<_> = changed.map(|(&link, _)| link).collect();
        let lists: Vec<_> = changed.iter().map(|link| vec![Listed::of(link)]).collect();
        let verified = changed.iter().zip(self.verify(&lists).await?);
        let fallen: BTreeSet<_> = verified
            .filter(|(_, links)| links.is_none())
            .map(|(link, _)| (&link.key, &link.head))
            .collect();

        let made = ops[links.len()..].chunks_exact(2).zip(of_tags.chunks_exact(2));
        let generations: BTreeMap<_, _> = tags
            .iter()
            .zip(made)
            .map(|((&tag, key), (ops, replies))| {
                let generation = if let Reply::Value(Some(generation)) = &replies[0] {
                    Some(generation)
                } else {
                    if let Action::Add { value, .. } = &ops[0].action { Some(value) } else { None }
                };
                let link = generation.map(|generation| Link {
                    key: Arc::clone(key),
                    is_entry: false,
                    head: generation[..].into(),
                });
                (tag, (link, Epoch::of(&replies[1])))
            })
            .collect();
        let secured = |(basis, is_queued): (&Basis<'_>, bool)| {
            let generation_of = |tag| {
                let (began, (generation, mark)) = (basis.epoch?, &generations[tag]);
                let is_unmarked =
                    epoch?.has_reached(began) && !mark.is_some_and(|mark| mark.has_reached(began));
                generation.clone().filter(|_| is_unmarked)
            };
            let stands = !is_queued
                && basis.links.iter().all(|link| !fallen.contains(&(&link.key, &link.head)));
            basis.late_tags.iter().map(generation_of).collect::<Option<_>>().filter(|_| stands)
        };
        Ok(bases.iter().zip(are_queued).map(secured).collect())
    }
}

/// Makes a link's key outlast `ttl`. The reply says whether it is unchanged.
pub(crate) fn keep(link: &Link, ttl: Option<Duration>) -> Op {
    let ttl = ttl.map(|ttl| ttl.saturating_add(GENERATION_TTL));
    Op::extend(&*link.key, Expected::head_of(&Bytes::copy_from_slice(&link.head)), ttl)
}
