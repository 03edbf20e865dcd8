//! The codecs that need no serde.

use std::sync::Arc;

use bytes::Bytes;

use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};

/// The bytes themselves, for `Vec<u8>`, `Bytes`, `Arc<[u8]>`, `String` and `Arc<str>`.
#[derive(Debug, Clone, Copy, Default)]
pub struct Raw;

macro_rules! raw {
    ($($type:ty: $view:ty, $read:expr;)*) => {$(
        impl Codec<$type> for Raw {
            fn id(&self) -> u32 {
                4
            }

            fn encode(&self, value: &$type, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
                context.check_size(value.len())?;
                Ok(AsRef::<[u8]>::as_ref(AsRef::<$view>::as_ref(value)).to_vec())
            }

            fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<$type, CodecError> {
                context.check_size(bytes.len())?;
                $read(bytes.to_vec()).ok().map(Into::into).ok_or_else(CodecError::malformed)
            }
        }
    )*};
}

raw! {
    Vec<u8>: [u8], Ok::<_, ()>;
    Bytes: [u8], Ok::<_, ()>;
    Arc<[u8]>: [u8], Ok::<_, ()>;
    String: str, String::from_utf8;
    Arc<str>: str, String::from_utf8;
}

/// Protocol Buffers, for `prost` messages. prost itself limits nesting to 100 levels.
#[cfg(feature = "protobuf")]
#[derive(Debug, Clone, Copy, Default)]
pub struct Protobuf;

#[cfg(feature = "protobuf")]
impl<V: prost::Message + Default + PartialEq> Codec<V> for Protobuf {
    fn id(&self) -> u32 {
        5
    }

    fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        context.check_size(value.encoded_len())?;
        let bytes = value.encode_to_vec();
        if self.decode(&bytes, context).is_ok_and(|decoded: V| decoded == *value) {
            Ok(bytes)
        } else {
            Err(CodecError::changed())
        }
    }

    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<V, CodecError> {
        context.check_size(bytes.len())?;
        V::decode(bytes).map_err(|_| CodecError::malformed())
    }
}
