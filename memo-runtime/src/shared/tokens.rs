//! Generation tokens: one for a whole cache, and one for each tag.
//!
//! A token is random, and an entry is valid only while all the tokens that were read before
//! its load are still there. Invalidating deletes a token, and the next read makes another. So
//! a token that the store has lost invalidates, and no clock is ever compared.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::engine::tier::Address;
use crate::query_key::digest;
use crate::store::{Action, Expected, Op, Purpose, Reply, new_token};

/// How long a token lasts before any entry needs it. Loads and writes extend that.
const TOKEN_TTL: Duration = Duration::from_secs(60);

pub(crate) fn tag_key(tag: &str) -> String {
    ["memo:tag:{", &digest(tag.as_bytes()), "}"].concat()
}

/// Store keys and their tokens, in the order of the keys.
pub(super) type Generation = Vec<(Arc<str>, Bytes)>;

/// The tokens that some entries need, each asked for once.
pub(super) struct Tokens {
    /// Each key, and its token once that is known.
    all: Vec<(Arc<str>, Option<Bytes>)>,
    /// For each entry, the keys of its tokens.
    keys: Vec<Vec<Arc<str>>>,
}

impl Tokens {
    pub(super) fn for_entries<'a>(
        cache: &Arc<str>,
        addresses: impl Iterator<Item = &'a Address>,
    ) -> Self {
        let keys_of = |address: &Address| {
            let mut keys: Vec<_> = address
                .tags
                .iter()
                .map(|tag| tag_key(tag).into())
                .chain([Arc::clone(cache)])
                .collect();
            keys.sort_unstable();
            keys.dedup();
            keys
        };
        let keys: Vec<_> = addresses.map(keys_of).collect();
        let mut all: Vec<_> = keys.iter().flatten().map(|key| (Arc::clone(key), None)).collect();
        all.sort_unstable();
        all.dedup();
        Self { all, keys }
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
    pub(super) fn generation(&self, entry: usize) -> Option<Generation> {
        let with_token = |key: &Arc<str>| {
            let at = self.all.binary_search_by(|(other, _)| other.cmp(key)).ok()?;
            Some((Arc::clone(key), self.all[at].1.clone()?))
        };
        self.keys[entry].iter().map(with_token).collect()
    }
}

/// Makes the tokens outlast `ttl`, by enough for a load that starts at its very end.
/// Each reply says whether its token still stands.
pub(super) fn keep(generation: &Generation, ttl: Option<Duration>) -> impl Iterator<Item = Op> {
    let ttl = ttl.map(|ttl| ttl.saturating_add(TOKEN_TTL));
    generation.iter().map(move |(key, token)| {
        Op::extend(&**key, Expected::head_of(token), ttl).with_purpose(Purpose::Token)
    })
}

pub(crate) fn digest_of(generation: &Generation) -> u128 {
    let mut hasher = blake3::Hasher::new();
    for (_, token) in generation {
        hasher.update(token);
    }
    u128::from_be_bytes(*hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes"))
}
