//! The trait that every codec implements.

use crate::codec::error::CodecError;

/// Turns values into bytes and back.
#[diagnostic::on_unimplemented(
    message = "`{V}` cannot be put in a store with the codec `{Self}`",
    label = "this codec does not take the function's value",
    note = "the default codec needs `#[derive(Serialize, Deserialize)]`; `codec = ..` picks another"
)]
pub trait Codec<V>: Send + Sync + 'static {
    /// Is stored with each value, so that another codec's bytes are never decoded. Take one
    /// from 128 to 255. A wrapper shifts the inner id left by 8 bits and adds its own.
    fn id(&self) -> u32;

    /// Encodes a value.
    ///
    /// # Errors
    ///
    /// The value would not come back equal, or is past a limit.
    fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError>;

    /// Decodes bytes, which may be anything.
    ///
    /// # Errors
    ///
    /// They are not a whole value, or are past a limit.
    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<V, CodecError>;
}

/// Where a value is stored.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Context<'a> {
    /// The key in the store.
    pub key: &'a str,
    /// The most bytes that a value may have, encoded or decompressed.
    pub max_size: usize,
}

impl<'a> Context<'a> {
    /// For calling a codec directly.
    pub fn new(key: &'a str, max_size: usize) -> Self {
        Self { key, max_size }
    }

    pub(crate) fn check_size(&self, size: usize) -> Result<(), CodecError> {
        if size <= self.max_size {
            return Ok(());
        }
        let reason = format!("the value has more than the limit of {} bytes", self.max_size);
        Err(CodecError { reason: reason.into(), too_large: true })
    }
}
