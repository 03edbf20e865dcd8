//! The codecs for types that are `Serialize` and `Deserialize`.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::depth::Limited;
use super::{Codec, CodecError, Context};
use crate::query_key::canonical::{self, Order};

/// Encodes with `write`, and makes sure that the bytes give the value back.
fn encode_checked<V: Serialize, E>(
    codec: &impl Codec<V>,
    value: &V,
    context: &Context<'_>,
    write: impl FnOnce(&V) -> Result<Vec<u8>, E>,
) -> Result<Vec<u8>, CodecError> {
    // First, because it stops at the depth limit and the formats do not.
    let before = blake3::hash(&canonical::encode(value, Order::Ignored)?);
    let bytes = write(value).map_err(|_| CodecError::unserializable())?;
    context.check_size(bytes.len())?;
    let decoded = codec.decode(&bytes, context).map_err(|_| CodecError::changed())?;
    let after = blake3::hash(&canonical::encode(&decoded, Order::Ignored)?);
    if before == after { Ok(bytes) } else { Err(CodecError::changed()) }
}

macro_rules! serde_codec {
    ($(#[$attribute:meta])* $name:ident = $id:literal, $write:expr, $read:ident) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, Copy, Default)]
        pub struct $name;

        #[diagnostic::do_not_recommend]
        impl<V: Serialize + DeserializeOwned> Codec<V> for $name {
            fn id(&self) -> u32 {
                $id
            }

            fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
                encode_checked(self, value, context, $write)
            }

            fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<V, CodecError> {
                context.check_size(bytes.len())?;
                $read(bytes).map(|Limited(value)| value).ok_or_else(CodecError::malformed)
            }
        }
    };
}

serde_codec! {
    /// The default: MessagePack with named fields, so that fields can be added and reordered,
    /// and `flatten`, untagged enums and `serde_json::Value` work.
    MessagePack = 1, rmp_serde::to_vec_named, read_message_pack
}

fn read_message_pack<'de, T: Deserialize<'de>>(mut bytes: &[u8]) -> Option<T> {
    T::deserialize(&mut rmp_serde::Deserializer::new(&mut bytes)).ok().filter(|_| bytes.is_empty())
}

/// [`MessagePack`] for any type that a probe takes for deserializable. One that must borrow, as
/// `&'static str` must, does not decode.
#[cfg(feature = "snapshot")]
pub(crate) struct StaticPack;

#[cfg(feature = "snapshot")]
impl<V: Serialize + Deserialize<'static>> Codec<V> for StaticPack {
    fn id(&self) -> u32 {
        Codec::<()>::id(&MessagePack)
    }

    fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        encode_checked(self, value, context, rmp_serde::to_vec_named)
    }

    fn decode(&self, bytes: &[u8], _: &Context<'_>) -> Result<V, CodecError> {
        read_message_pack(bytes).map(|Limited(value)| value).ok_or_else(CodecError::malformed)
    }
}

#[cfg(feature = "bincode")]
serde_codec! {
    /// bincode 2: compact, but without names. It refuses `flatten`, untagged enums and
    /// `skip_serializing_if`, and any change of the type needs a new `version`.
    Bincode = 2, |value| bincode::serde::encode_to_vec(value, bincode::config::standard()), read_bincode
}

#[cfg(feature = "bincode")]
fn read_bincode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    // Without a limit it allocates whatever length the bytes claim.
    let config = bincode::config::standard().with_limit::<{ 256 << 20 }>();
    let (value, read) = bincode::serde::decode_from_slice(bytes, config).ok()?;
    (read == bytes.len()).then_some(value)
}

#[cfg(feature = "json")]
serde_codec! {
    /// JSON, for values that people read in the store.
    Json = 3, serde_json::to_vec, read_json
}

#[cfg(feature = "json")]
fn read_json<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(bytes).ok()
}
