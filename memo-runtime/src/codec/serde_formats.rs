//! The codecs for types that are `Serialize` and `Deserialize`.

use std::marker::PhantomData;

use rmp_serde::config::SerializerConfig;
use rmp_serde::decode::ReadSlice;
use serde::de::{DeserializeOwned, DeserializeSeed};
use serde::{Deserialize, Serialize};

use crate::codec::depth::Limited;
use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};
use crate::codec::query_key::canonical::{self, Order};

/// A way to encode. `None` if the value cannot be serialized so.
type Write<V> = fn(&V) -> Option<Vec<u8>>;

/// Encodes in the first of a format's ways whose bytes give the value back. `read_back` decodes
/// them, and returns the canonical form of what it got.
pub(super) fn encode_checked<V: Serialize>(
    value: &V,
    context: &Context<'_>,
    ways: &[Write<V>],
    read_back: impl Fn(&[u8]) -> Option<Result<Vec<u8>, CodecError>>,
) -> Result<Vec<u8>, CodecError> {
    // This comes first because it stops at the depth limit, which the formats do not.
    let before = canonical::encode(value, Order::Ignored)?;
    for write in ways {
        let bytes = write(value).ok_or_else(CodecError::unserializable)?;
        context.check_size(bytes.len())?;
        if read_back(&bytes).transpose()?.is_some_and(|after| before == after) {
            return Ok(bytes);
        }
    }
    Err(CodecError::changed())
}

macro_rules! serde_codec {
    ($(#[$attribute:meta])* $name:ident = $id:literal, $ways:expr, $read:ident) => {
        $(#[$attribute])*
        #[derive(Debug, Clone, Copy, Default)]
        pub struct $name;

        #[diagnostic::do_not_recommend]
        impl<V: Serialize + DeserializeOwned> Codec<V> for $name {
            fn id(&self) -> u32 {
                $id
            }

            fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
                encode_checked(value, context, &$ways, |bytes| {
                    let decoded: V = self.decode(bytes, context).ok()?;
                    Some(canonical::encode(&decoded, Order::Ignored))
                })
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
    MessagePack = 1, message_pack_ways(), read_message_pack
}

/// Types such as `IpAddr` and `Uuid` have a compact form and a text form. Inside `flatten` or an
/// untagged enum serde reads only the text form, so a value that needs it has it throughout.
pub(super) fn message_pack_ways<V: Serialize>() -> [Write<V>; 2] {
    let as_text: Write<V> = |value| {
        let mut serializer =
            rmp_serde::Serializer::new(Vec::new()).with_struct_map().with_human_readable();
        value.serialize(&mut serializer).ok().map(|()| serializer.into_inner())
    };
    let compact: Write<V> = |value| {
        let mut bytes = Vec::with_capacity(256);
        rmp_serde::encode::write_named(&mut bytes, value).ok().map(|()| bytes)
    };
    [compact, as_text]
}

/// Reads one value, and only if no bytes are left over.
pub(super) fn whole<'de, S: DeserializeSeed<'de>, R: ReadSlice<'de>, C: SerializerConfig>(
    seed: S,
    mut deserializer: rmp_serde::Deserializer<R, C>,
) -> Option<S::Value> {
    let value = seed.deserialize(&mut deserializer).ok()?;
    let next = bool::deserialize(&mut deserializer);
    matches!(next, Err(rmp_serde::decode::Error::InvalidMarkerRead(_))).then_some(value)
}

fn read_message_pack<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let deserializer = || rmp_serde::Deserializer::from_read_ref(bytes);
    whole(PhantomData, deserializer())
        .or_else(|| whole(PhantomData, deserializer().with_human_readable()))
}

#[cfg(feature = "bincode")]
serde_codec! {
    /// bincode 2: compact, but without names. It refuses `flatten`, untagged enums and
    /// `skip_serializing_if`, and any change of the type needs a new `version`.
    Bincode = 2, [|value| bincode::serde::encode_to_vec(value, bincode::config::standard()).ok()], read_bincode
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
    Json = 3, [|value| serde_json::to_vec(value).ok()], read_json
}

#[cfg(feature = "json")]
fn read_json<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    serde_json::from_slice(bytes).ok()
}
