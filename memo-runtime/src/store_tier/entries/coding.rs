//! How keys and values become the store's.

use serde::Serialize;

use crate::codec::erased::AnyCodec;
use crate::codec::error::CodecError;
use crate::codec::interface::Context;
use crate::codec::query_key::QueryKey;
use crate::codec::query_key::proof::{is_plain, proof_of};
use crate::store::op::HEAD;
use crate::types::erased::{Comparison, ErasedRef};
use crate::types::erased_key::{Key, Proof};
use crate::types::outcome::Cacheable;

/// Makes a store key from a prefix and a key.
pub(crate) type KeyOf = fn(&str, ErasedRef<'_>) -> Result<QueryKey, CodecError>;

pub(crate) fn key_of<K: Cacheable + Serialize>(
    prefix: &str,
    key: ErasedRef<'_>,
) -> Result<QueryKey, CodecError> {
    QueryKey::with_prefix(prefix, key.downcast::<K>())
}

/// Makes what tells a key from the others that have its store key.
pub(crate) type Prove = fn(&Key) -> Proof;

/// `None` for a type whose keys need no proof.
pub(crate) fn prover<K: Cacheable + Serialize>() -> Option<Prove> {
    let prove = |key: &Key| {
        let value = key.value.as_ref();
        proof_of(value.downcast::<K>(), &|hasher| (key.feed)(value, hasher))
    };
    (!is_plain(std::any::type_name::<K>())).then_some(prove)
}

pub(crate) struct Coding {
    pub(crate) prefix: String,
    pub(crate) key_of: KeyOf,
    pub(crate) prove: Option<Prove>,
    pub(crate) codec: Box<dyn AnyCodec>,
    pub(crate) comparison: Option<Comparison>,
}

impl Coding {
    /// Fails unless the value would come back the same.
    pub(crate) fn encode(
        &self,
        value: ErasedRef<'_>,
        context: &Context<'_>,
    ) -> Result<Vec<u8>, CodecError> {
        let bytes = self.codec.encode_verified(self.comparison, value, context)?;
        // A wrapper may add a few bytes to a value that is at the limit.
        context.check_size(bytes.len().saturating_sub(HEAD))?;
        Ok(bytes)
    }
}
