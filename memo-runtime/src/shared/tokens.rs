//! Generation tokens: one for a whole cache, and one for each tag.
//!
//! A token is random, and an entry is valid only while all the tokens that were read before
//! its load are still there. Invalidating deletes a token, and the next read makes another. So
//! a token that the store has lost invalidates, and no clock is ever compared.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::engine::tier::Address;
use crate::query_key::digest;
use crate::store::{Expected, Op, Reply, random};

/// How long a token lasts before any entry needs it. Loads and writes extend that.
const TOKEN_TTL: Duration = Duration::from_secs(60);

pub(crate) fn tag_key(tag: &str) -> String {
    ["memo:tag:{", &digest(tag.as_bytes()), "}"].concat()
}

/// Store keys and their tokens, in the order of the keys.
pub(super) type Generation = Vec<(Arc<str>, Bytes)>;

/// The tokens that some entries need, each asked for once.
pub(super) struct Tokens {
    all: BTreeMap<Arc<str>, Bytes>,
    /// For each entry.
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
        let all = keys
            .iter()
            .flatten()
            .map(|key| (Arc::clone(key), Bytes::copy_from_slice(&random::<16>())))
            .collect();
        Self { all, keys }
    }

    /// Reads each token, or makes it.
    pub(super) fn ops(&self) -> impl Iterator<Item = Op> {
        self.all
            .iter()
            .map(|(key, new)| Op::add(&**key, new.clone(), Some(TOKEN_TTL)).copyable(|_| true))
    }

    /// Only reads each token. One that is missing then matches no entry.
    pub(super) fn reads(&self) -> impl Iterator<Item = Op> {
        self.all.keys().map(|key| Op::get(&**key).copyable(|_| true))
    }

    /// Takes the replies to [`Tokens::ops`] or [`Tokens::reads`], and gives each entry's generation.
    pub(super) fn read(
        mut self,
        replies: impl Iterator<Item = Reply>,
    ) -> impl Iterator<Item = Generation> {
        for (token, reply) in self.all.values_mut().zip(replies) {
            if let Reply::Value(Some(existing)) = reply {
                *token = existing;
            }
        }
        self.keys.into_iter().map(move |keys| {
            keys.into_iter().map(|key| (Arc::clone(&key), self.all[&key].clone())).collect()
        })
    }
}

/// Makes the tokens outlast `ttl`, by enough for a load that starts at its very end.
/// Each reply says whether its token still stands.
pub(super) fn keep(generation: &Generation, ttl: Option<Duration>) -> impl Iterator<Item = Op> {
    let ttl = ttl.map(|ttl| ttl.saturating_add(TOKEN_TTL));
    generation.iter().map(move |(key, token)| Op::extend(&**key, Expected::head_of(token), ttl))
}

pub(crate) fn digest_of(generation: &Generation) -> u128 {
    let mut hasher = blake3::Hasher::new();
    for (_, token) in generation {
        hasher.update(token);
    }
    u128::from_be_bytes(*hasher.finalize().as_bytes().first_chunk().expect("a hash has 32 bytes"))
}
