//! Encryption.

use std::collections::BTreeMap;
use std::fmt;

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};

use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};
use crate::rt::random::random;

/// Encrypts another codec's bytes with AES-256-GCM.
///
/// The store key is authenticated too, so a value that is copied under another key does not
/// decrypt. Nonces are random, which is safe for 2^32 values under one secret. To compress as
/// well, put `Zstd` inside.
///
/// To rotate without misses, first have every process accept the new secret with
/// [`AesGcm::also_decrypt`], and then swap the two.
///
/// ```
/// use memo_runtime::codec::{AesGcm, Codec, Context, MessagePack};
///
/// let (old, new) = ([1; 32], [2; 32]);
/// let context = Context::new("key", 1 << 20);
/// let bytes = AesGcm::new(MessagePack, 1, &old).encode(&42, &context)?;
///
/// let rotated = AesGcm::new(MessagePack, 2, &new).also_decrypt(1, &old);
/// assert_eq!(rotated.decode(&bytes, &context), Ok(42));
/// # Ok::<(), memo_runtime::codec::CodecError>(())
/// ```
#[derive(Clone)]
pub struct AesGcm<C> {
    inner: C,
    current: u32,
    ciphers: BTreeMap<u32, Aes256Gcm>,
}

impl<C> AesGcm<C> {
    /// Encrypts with `secret`, and stores `id` with each value.
    pub fn new(inner: C, id: u32, secret: &[u8; 32]) -> Self {
        Self { inner, current: id, ciphers: BTreeMap::new() }.also_decrypt(id, secret)
    }

    /// Also reads what was stored under another id. An id that it has already is left as it is.
    #[must_use]
    pub fn also_decrypt(mut self, id: u32, secret: &[u8; 32]) -> Self {
        self.ciphers.entry(id).or_insert_with(|| Aes256Gcm::new(secret.into()));
        self
    }
}

impl<V, C: Codec<V>> Codec<V> for AesGcm<C> {
    fn id(&self) -> u32 {
        self.inner.id() << 8 | 7
    }

    fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        let (plain, nonce) = (self.inner.encode(value, context)?, random::<12>());
        let sealed = self.ciphers[&self.current]
            .encrypt(&nonce.into(), Payload { msg: &plain, aad: context.key.as_bytes() });
        let sealed = sealed.map_err(|_| CodecError::new("the value is too large to encrypt"))?;
        Ok([&self.current.to_be_bytes()[..], &nonce, &sealed].concat())
    }

    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<V, CodecError> {
        let (id, rest) = bytes.split_first_chunk().ok_or_else(CodecError::malformed)?;
        let (nonce, sealed) = rest.split_first_chunk::<12>().ok_or_else(CodecError::malformed)?;
        let id = u32::from_be_bytes(*id);
        let cipher = self
            .ciphers
            .get(&id)
            .ok_or_else(|| CodecError::new(format!("there is no secret with the id {id}")))?;
        let plain =
            cipher.decrypt(nonce.into(), Payload { msg: sealed, aad: context.key.as_bytes() });
        self.inner
            .decode(&plain.map_err(|_| CodecError::new("the value does not decrypt"))?, context)
    }
}

impl<C: fmt::Debug> fmt::Debug for AesGcm<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AesGcm")
            .field("inner", &self.inner)
            .field("id", &self.current)
            .finish_non_exhaustive()
    }
}
