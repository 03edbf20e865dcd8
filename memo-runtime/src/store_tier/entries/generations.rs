//! Generations: one for a whole cache, and one for each tag.
//!
//! A generation is random, and an entry is valid only while all the generations that were read before
//! its load are still there. Invalidating deletes a generation, and the next read makes another. So
//! a generation that the store has lost invalidates, and no clock is ever compared.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::codec::query_key::digest;
use crate::store::op::{Action, Expected, Op, Purpose, Reply, unique_value};
use crate::store_tier::interface::Address;

/// How long a generation lasts before any entry needs it. Loads and writes extend that.
pub(crate) const GENERATION_TTL: Duration = Duration::from_secs(60);

/// What the key of every tag's generation starts with.
pub(crate) const TAG_KEYS: &str = "memo:tag:";

pub(crate) fn tag_key(tag: &str) -> String {
    [TAG_KEYS, "{", &digest(tag.as_bytes()), "}"].concat()
}

/// The generations of one entry.
#[derive(Clone, Default)]
pub(crate) struct Generations {
    /// Each generation with its store key, sorted by key.
    pub(crate) all: Arc<[(Arc<str>, Bytes)]>,
    /// The digest of the generations. An entry is valid only if it holds the same digest.
    pub(crate) digest: u128,
}

impl Generations {
    pub(crate) fn new(all: Vec<(Arc<str>, Bytes)>) -> Self {
        let mut hasher = blake3::Hasher::new();
        all.iter().for_each(|(_, generation)| _ = hasher.update(generation));
        let digest = *hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes");
        Self { all: all.into(), digest: u128::from_be_bytes(digest) }
    }

    /// Makes the generations outlast `ttl`. Each reply says whether its generation still stands.
    pub(crate) fn keep(&self, ttl: Option<Duration>) -> impl Iterator<Item = Op> {
        self.all.iter().map(move |(key, generation)| keep(key, generation, ttl))
    }
}

/// Makes a generation outlast `ttl`, by enough for a load that starts at its very end.
pub(crate) fn keep(key: &str, generation: &Bytes, ttl: Option<Duration>) -> Op {
    let ttl = ttl.map(|ttl| ttl.saturating_add(GENERATION_TTL));
    Op::extend(key, Expected::head_of(generation), ttl)
}

/// The generations that some entries need, each asked for once.
pub(crate) struct WantedGenerations {
    /// Each key, and its generation once that is known.
    all: Vec<(Arc<str>, Option<Bytes>)>,
    /// The key of the generation that they all need.
    cache: Arc<str>,
    /// For each entry, the keys of its tags' generations.
    tags: Vec<Vec<Arc<str>>>,
    /// The generations of the entries without tags, once they are known.
    untagged: Option<Generations>,
}

impl WantedGenerations {
    pub(crate) fn for_entries<'a>(
        cache: &Arc<str>,
        addresses: impl Iterator<Item = &'a Address>,
    ) -> Self {
        let keys_of =
            |address: &Address| address.tags.iter().map(|tag| tag_key(tag).into()).collect();
        let tags: Vec<Vec<_>> = addresses.map(keys_of).collect();
        let mut all: Vec<_> =
            tags.iter().flatten().chain([cache]).map(|key| (Arc::clone(key), None)).collect();
        all.sort_unstable();
        all.dedup();
        Self { all, cache: Arc::clone(cache), tags, untagged: None }
    }

    fn unknown(&self) -> impl Iterator<Item = &str> {
        self.all.iter().filter(|(_, generation)| generation.is_none()).map(|(key, _)| &**key)
    }

    /// Reads each generation that is not known yet, or makes it.
    pub(crate) fn adds(&self) -> impl Iterator<Item = Op> {
        self.unknown().map(|key| {
            Op::add(key, unique_value(), Some(GENERATION_TTL))
                .copyable(|_| true)
                .with_purpose(Purpose::Generation)
        })
    }

    /// Only reads each generation that is not known yet.
    pub(crate) fn reads(&self) -> impl Iterator<Item = Op> {
        self.unknown().map(|key| Op::get(key).copyable(|_| true))
    }

    /// Takes the operations of [`WantedGenerations::adds`] or [`WantedGenerations::reads`], and their replies.
    pub(crate) fn learn(&mut self, ops: &[Op], replies: impl Iterator<Item = Reply>) {
        let unknown = self.all.iter_mut().filter(|(_, generation)| generation.is_none());
        for (((_, generation), op), reply) in unknown.zip(ops).zip(replies) {
            *generation = match (reply, &op.action) {
                (Reply::Value(None), Action::Add { value, .. }) => Some(value.clone()),
                (reply, _) => reply.into_value().ok().flatten(),
            };
        }
    }

    /// The generations of the entry at this place. `None` if one is missing, so that no entry is valid.
    pub(crate) fn generations(&mut self, entry: usize) -> Option<Generations> {
        let tags = &self.tags[entry];
        if tags.is_empty() && self.untagged.is_some() {
            return self.untagged.clone();
        }
        let with_generation = |key: &Arc<str>| {
            let at = self.all.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
            Some((Arc::clone(key), self.all[at].1.clone()?))
        };
        let mut all =
            tags.iter().chain([&self.cache]).map(with_generation).collect::<Option<Vec<_>>>()?;
        all.sort_unstable();
        all.dedup();
        let generations = Generations::new(all);
        if tags.is_empty() {
            self.untagged = Some(generations.clone());
        }
        Some(generations)
    }
}

/// The key of the generation of the cache with this prefix.
pub(crate) fn generation_key(prefix: &str) -> String {
    [prefix, "all"].concat()
}
