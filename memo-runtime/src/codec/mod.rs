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
pub(crate) mod erased;
#[cfg(feature = "snapshot")]
pub(crate) mod erased_pack;
pub(crate) mod error;
pub(crate) mod escape;
pub(crate) mod interface;
mod plain;
pub(crate) mod query_key;
pub(crate) mod serde_formats;
#[cfg(feature = "zstd")]
mod zstd;

#[cfg(feature = "aes-gcm")]
pub use self::aes::AesGcm;
pub use self::error::CodecError;
pub use self::interface::{Codec, Context};
#[cfg(feature = "protobuf")]
pub use self::plain::Protobuf;
pub use self::plain::Raw;
#[cfg(feature = "bincode")]
pub use self::serde_formats::Bincode;
#[cfg(feature = "json")]
pub use self::serde_formats::Json;
pub use self::serde_formats::MessagePack;
#[cfg(feature = "zstd")]
pub use self::zstd::Zstd;
