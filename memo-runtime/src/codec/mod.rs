//! How values become bytes in a store.
//!
//! [`MessagePack`] is the default, and [`Raw`] is for values that are bytes or text. The
//! features `json`, `bincode`, `protobuf`, `zstd` and `aes-gcm` add the rest.
//!
//! A value comes back equal or is not stored. Each serde codec decodes what it has encoded,
//! and refuses a value that then serializes differently, as `Some(None)` does in MessagePack.

#[cfg(feature = "aes-gcm")]
mod aes;
mod depth;
mod plain;
mod serde_formats;
#[cfg(feature = "zstd")]
mod zstd;

use std::borrow::Cow;
use std::fmt;

#[cfg(feature = "aes-gcm")]
pub use self::aes::AesGcm;
#[cfg(feature = "protobuf")]
pub use self::plain::Protobuf;
pub use self::plain::Raw;
#[cfg(feature = "bincode")]
pub use self::serde_formats::Bincode;
#[cfg(feature = "json")]
pub use self::serde_formats::Json;
pub use self::serde_formats::MessagePack;
#[cfg(feature = "snapshot")]
pub(crate) use self::serde_formats::StaticPack;
#[cfg(feature = "zstd")]
pub use self::zstd::Zstd;

/// How many levels of containers a key or a value may have.
pub(crate) const MAX_DEPTH: usize = 100;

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

/// Encodes a value, and fails unless it comes back the same by `same` too.
pub(crate) fn encode_verified<V: 'static>(
    codec: &dyn Codec<V>,
    same: Option<fn(&V, &V) -> bool>,
    value: &V,
    context: &Context<'_>,
) -> Result<Vec<u8>, CodecError> {
    let bytes = codec.encode(value, context)?;
    // A value with a NaN in it is not even equal to itself.
    let changes = |same: fn(&V, &V) -> bool| {
        same(value, value)
            && !codec.decode(&bytes, context).is_ok_and(|decoded| same(value, &decoded))
    };
    if same.is_some_and(changes) { Err(CodecError::changed()) } else { Ok(bytes) }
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

/// A value could not be encoded or decoded. The message never quotes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CodecError {
    reason: Cow<'static, str>,
    too_large: bool,
}

impl CodecError {
    /// An error with this reason, which goes into logs.
    pub fn new(reason: impl Into<Cow<'static, str>>) -> Self {
        Self { reason: reason.into(), too_large: false }
    }

    pub(crate) fn is_too_large(&self) -> bool {
        self.too_large
    }

    pub(crate) fn unserializable() -> Self {
        Self::new("the value cannot be serialized in this format")
    }

    pub(crate) fn malformed() -> Self {
        Self::new("the bytes are not a value of this type")
    }

    pub(crate) fn too_deep() -> Self {
        Self::new(format!("the value is nested more than {MAX_DEPTH} levels deep"))
    }

    pub(crate) fn changed() -> Self {
        Self::new("the value would come back different; change its type or the codec")
    }
}

impl fmt::Display for CodecError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}

impl std::error::Error for CodecError {}
