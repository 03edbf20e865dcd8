//! Store keys.

pub(crate) mod canonical;
mod forecast;
pub(crate) mod hash_input;
pub(crate) mod parse;
pub(crate) mod proof;

use std::fmt;

use serde::Serialize;

use crate::codec::error::CodecError;
use crate::codec::escape::escape;

/// Bytes of the digest in a key.
const DIGEST_LEN: usize = 20;

/// A store key: a readable prefix, and a digest of the arguments.
///
/// Different arguments give different keys, and the same ones give the same key on every
/// platform and in every release. Only what `Serialize` writes counts, so a field that it
/// skips is no part of the key, and a `HashSet`, which has no order, must not be one. A cache
/// still tells apart arguments that share a key, by their `Hash`.
///
/// ```
/// use memo_runtime::QueryKey;
///
/// let key = QueryKey::new("users", "2", &("acme", 42))?;
/// assert!(key.as_str().starts_with("memo:users:2:{"));
/// assert_eq!(key, QueryKey::new("users", "2", &(String::from("acme"), 42u8))?);
/// assert_ne!(key, QueryKey::new("users", "2", &("acme", "42"))?);
/// # Ok::<(), memo_runtime::codec::CodecError>(())
/// ```
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct QueryKey(String);

impl QueryKey {
    /// The key that a cache of this name and version uses: give it the one argument, or a
    /// tuple of them. Without `version`, a cache's version is empty.
    ///
    /// # Errors
    ///
    /// The arguments fail to serialize, or are nested too deeply.
    pub fn new(
        name: &str,
        version: &str,
        arguments: &(impl Serialize + ?Sized),
    ) -> Result<Self, CodecError> {
        Self::with_prefix(&Self::prefix(name, version), arguments)
    }

    /// What all the keys of one name and version start with, and no others.
    pub fn prefix(name: &str, version: &str) -> String {
        let path: Vec<_> = name.split("::").map(escape).collect();
        format!("memo:{}:{}:", path.join("/"), escape(version))
    }

    pub(crate) fn with_prefix(
        prefix: &str,
        arguments: &(impl Serialize + ?Sized),
    ) -> Result<Self, CodecError> {
        let encoded = canonical::encode(arguments, canonical::Order::Kept)?;
        let mut key = String::with_capacity(prefix.len() + 2 * DIGEST_LEN + 2);
        key.extend([prefix, "{"]);
        push_digest(&mut key, &encoded);
        key.push('}');
        Ok(Self(key))
    }

    /// The key as the store sees it.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The start of the BLAKE3 hash, in hexadecimal.
pub(crate) fn digest(bytes: &[u8]) -> String {
    let mut text = String::new();
    push_digest(&mut text, bytes);
    text
}

/// Appends the digest in hexadecimal. This is written out because BLAKE3's own `to_hex` takes twice
/// as long as the hash.
fn push_digest(text: &mut String, bytes: &[u8]) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut digits = [[0; 2]; DIGEST_LEN];
    for (pair, &byte) in digits.iter_mut().zip(blake3::hash(bytes).as_bytes()) {
        *pair = [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
    }
    text.push_str(str::from_utf8(digits.as_flattened()).expect("digits are text"));
}

impl AsRef<str> for QueryKey {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl From<QueryKey> for String {
    fn from(key: QueryKey) -> Self {
        key.0
    }
}

impl fmt::Display for QueryKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
