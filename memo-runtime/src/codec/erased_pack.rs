//! MessagePack for the snapshot of a function that may never have one.
//!
//! Every function with a handle must be ready for a snapshot, so what it compiles for that is kept
//! small: one `Serialize` and one `Deserialize`, against `erased_serde`. The format's own code is
//! compiled once. The bytes are those of [`MessagePack`].

use serde::de::{DeserializeSeed, Error};
use serde::{Deserialize, Deserializer, Serialize};

use crate::codec::depth::limited;
use crate::codec::erased::AnyCodec;
use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};
use crate::codec::query_key::canonical::{self, Order};
use crate::codec::serde_formats::{MessagePack, encode_checked, message_pack_ways, whole};
use crate::types::erased::{Erased, ErasedRef};
use crate::types::outcome::Cacheable;

type Read = fn(&mut dyn erased_serde::Deserializer<'static>) -> Result<Erased, erased_serde::Error>;

#[derive(Clone, Copy)]
pub(crate) struct ErasedPack {
    view: fn(ErasedRef<'_>) -> &dyn erased_serde::Serialize,
    read: Read,
}

impl ErasedPack {
    /// A type that must borrow, as `&'static str` must, does not decode.
    pub(crate) fn of<T: Cacheable + Serialize + Deserialize<'static>>() -> Box<dyn AnyCodec> {
        let read: Read = |deserializer| Ok(Erased::new(T::deserialize(deserializer)?));
        Self { view: |value| value.downcast::<T>(), read }.boxed()
    }

    #[inline(never)]
    fn boxed(self) -> Box<dyn AnyCodec> {
        Box::new(self)
    }
}

impl DeserializeSeed<'static> for ErasedPack {
    type Value = Erased;

    fn deserialize<D: Deserializer<'static>>(self, deserializer: D) -> Result<Erased, D::Error> {
        (self.read)(&mut <dyn erased_serde::Deserializer>::erase(deserializer))
            .map_err(D::Error::custom)
    }
}

impl AnyCodec for ErasedPack {
    fn id(&self) -> u32 {
        Codec::<()>::id(&MessagePack)
    }

    fn encode(&self, value: ErasedRef<'_>, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        let again = |bytes: &[u8]| {
            let decoded = self.decode(bytes, context).ok()?;
            Some(canonical::encode(&(self.view)(decoded.as_ref()), Order::Ignored))
        };
        encode_checked(&(self.view)(value), context, &message_pack_ways(), again)
    }

    fn decode(&self, bytes: &[u8], _: &Context<'_>) -> Result<Erased, CodecError> {
        let deserializer = || rmp_serde::Deserializer::new(bytes);
        whole(limited(*self), deserializer())
            .or_else(|| whole(limited(*self), deserializer().with_human_readable()))
            .ok_or_else(CodecError::malformed)
    }
}
