//! Reads our own store keys, for the audit and the command-line tool.

use crate::codec::escape::{escape, unescape};
use crate::codec::query_key::DIGEST_LEN;

/// A key of a cache or of a `once` function.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OwnKey<'a> {
    /// The namespaces that it is in, outermost first.
    pub namespaces: Vec<String>,
    /// The key without them.
    pub key: &'a str,
    /// What it holds.
    pub role: Role,
    /// The name of its cache or function.
    pub name: String,
    /// The version of its cache.
    pub version: String,
}

/// What an [`OwnKey`] holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// A cache's entry, or the lease on a missing one.
    Entry,
    /// A cache's generation.
    Generation,
    /// A `once` record.
    Record,
    /// A lease beside an entry or a record.
    Lease,
}

impl<'a> OwnKey<'a> {
    /// `None` unless it has the very shape of ours, so that no part of another key is taken for a name.
    pub fn parse(key: &'a str) -> Option<Self> {
        let parts: Vec<_> = key.split(':').collect();
        (0..parts.len()).find_map(|at| {
            let (role, name, version) = match parts[at..] {
                ["memo", name, version, "all"] => (Role::Generation, name, version),
                ["memo", name, version, digest] if is_digest(digest) => {
                    (Role::Entry, name, version)
                }
                ["memo", name, version, digest, "lease", _] if is_digest(digest) => {
                    (Role::Lease, name, version)
                }
                ["memo-once", name, digest] if is_digest(digest) => (Role::Record, name, ""),
                ["memo-once", name, digest, _] if is_digest(digest) => (Role::Lease, name, ""),
                _ => return None,
            };
            let namespace = |part: &&str| Some(unescape(part)).filter(|name| escape(name) == *part);
            Some(Self {
                namespaces: parts[..at].iter().map(namespace).collect::<Option<_>>()?,
                key: &key[parts[..at].iter().map(|part| part.len() + 1).sum()..],
                role,
                name: unescape(&name.replace('/', "::")),
                version: unescape(version),
            })
        })
    }
}

fn is_digest(part: &str) -> bool {
    let digits = part.strip_prefix('{').and_then(|part| part.strip_suffix('}'));
    digits.is_some_and(|digits| {
        digits.len() == 2 * DIGEST_LEN && digits.bytes().all(|digit| digit.is_ascii_hexdigit())
    })
}
