//! Generation tokens: one for a whole cache, and one for each tag.
//!
//! A token is random, and an entry is valid only while all the tokens that were read before
//! its load are still there. Invalidating deletes a token, and the next read makes another. So
//! a token that the store has lost invalidates, and no clock is ever compared.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::codec::query_key::digest;
use crate::engine::store_tier::interface::Address;
use crate::store::op::{Action, Expected, Op, Purpose, Reply, new_token};

/// How long a token lasts before any entry needs it. Loads and writes extend that.
pub(super) const TOKEN_TTL: Duration = Duration::from_secs(60);

/// What the key of every tag's token starts with.
pub(super) const TAG_KEYS: &str = "memo:tag:";

pub(crate) fn tag_key(tag: &str) -> String {
    [TAG_KEYS, "{", &digest(tag.as_bytes()), "}"].concat()
}

/// The tokens of one entry.
#[derive(Clone, Default)]
pub(crate) struct Generation {
    /// Each token with its store key, sorted by key.
    pub(super) tokens: Arc<[(Arc<str>, Bytes)]>,
    /// The digest of the tokens. An entry is valid only if it holds the same digest.
    pub(crate) digest: u128,
}

impl Generation {
    pub(crate) fn new(tokens: Vec<(Arc<str>, Bytes)>) -> Self {
        let mut hasher = blake3::Hasher::new();
        tokens.iter().for_each(|(_, token)| _ = hasher.update(token));
        let digest = *hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes");
        Self { tokens: tokens.into(), digest: u128::from_be_bytes(digest) }
    }

    /// Makes the tokens outlast `ttl`. Each reply says whether its token still stands.
    pub(super) fn keep(&self, ttl: Option<Duration>) -> impl Iterator<Item = Op> {
        self.tokens.iter().map(move |(key, token)| keep(key, token, ttl))
    }
}

/// Makes a token outlast `ttl`, by enough for a load that starts at its very end.
pub(super) fn keep(key: &str, token: &Bytes, ttl: Option<Duration>) -> Op {
    let ttl = ttl.map(|ttl| ttl.saturating_add(TOKEN_TTL));
    Op::extend(key, Expected::head_of(token), ttl)
}

/// The tokens that some entries need, each asked for once.
pub(super) struct Tokens {
    /// Each key, and its token once that is known.
    all: Vec<(Arc<str>, Option<Bytes>)>,
    /// The key of the token that they all need.
    cache: Arc<str>,
    /// For each entry, the keys of its tags' tokens.
    tags: Vec<Vec<Arc<str>>>,
    /// The generation of the entries without tags, once it is known.
    untagged: Option<Generation>,
}

impl Tokens {
    pub(super) fn for_entries<'a>(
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
        self.all.iter().filter(|(_, token)| token.is_none()).map(|(key, _)| &**key)
    }

    /// Reads each token that is not known yet, or makes it.
    pub(super) fn adds(&self) -> impl Iterator<Item = Op> {
        self.unknown().map(|key| {
            Op::add(key, new_token(), Some(TOKEN_TTL))
                .copyable(|_| true)
                .with_purpose(Purpose::Token)
        })
    }

    /// Only reads each token that is not known yet.
    pub(super) fn reads(&self) -> impl Iterator<Item = Op> {
        self.unknown().map(|key| Op::get(key).copyable(|_| true))
    }

    /// Takes the operations of [`Tokens::adds`] or [`Tokens::reads`], and their replies.
    pub(super) fn learn(&mut self, ops: &[Op], replies: impl Iterator<Item = Reply>) {
        let unknown = self.all.iter_mut().filter(|(_, token)| token.is_none());
        for (((_, token), op), reply) in unknown.zip(ops).zip(replies) {
            *token = match (reply, &op.action) {
                (Reply::Value(None), Action::Add { value, .. }) => Some(value.clone()),
                (reply, _) => reply.into_value().ok().flatten(),
            };
        }
    }

    /// The tokens of the entry at this place. `None` if one is missing, so that no entry is valid.
    pub(super) fn generation(&mut self, entry: usize) -> Option<Generation> {
        let tags = &self.tags[entry];
        if tags.is_empty() && self.untagged.is_some() {
            return self.untagged.clone();
        }
        let with_token = |key: &Arc<str>| {
            let at = self.all.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
            Some((Arc::clone(key), self.all[at].1.clone()?))
        };
        let mut tokens =
            tags.iter().chain([&self.cache]).map(with_token).collect::<Option<Vec<_>>>()?;
        tokens.sort_unstable();
        tokens.dedup();
        let generation = Generation::new(tokens);
        if tags.is_empty() {
            self.untagged = Some(generation.clone());
        }
        Some(generation)
    }
}

/// The key of the token of the cache with this prefix.
pub(crate) fn generation_key(prefix: &str) -> String {
    [prefix, "all"].concat()
}
