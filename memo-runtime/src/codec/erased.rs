//! A codec for values whose type the engine does not know.

use std::marker::PhantomData;

use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};
use crate::types::erased::{Comparison, Erased, ErasedRef};
use crate::types::outcome::Cacheable;

/// A [`Codec`] of any type.
pub trait AnyCodec: Send + Sync {
    /// See [`Codec::id`].
    fn id(&self) -> u32;
    /// See [`Codec::encode`].
    fn encode(&self, value: ErasedRef<'_>, context: &Context<'_>) -> Result<Vec<u8>, CodecError>;
    /// See [`Codec::decode`].
    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<Erased, CodecError>;
}

struct Typed<C, V>(C, PhantomData<fn(V)>);

pub(crate) fn erase<V: Cacheable>(codec: impl Codec<V>) -> Box<dyn AnyCodec> {
    Box::new(Typed(codec, PhantomData))
}

impl<C: Codec<V>, V: Cacheable> AnyCodec for Typed<C, V> {
    fn id(&self) -> u32 {
        self.0.id()
    }

    fn encode(&self, value: ErasedRef<'_>, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        self.0.encode(value.downcast(), context)
    }

    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<Erased, CodecError> {
        self.0.decode(bytes, context).map(Erased::new)
    }
}

impl dyn AnyCodec + '_ {
    /// Encodes a value. Given a comparison, it fails unless the value would come back the same.
    pub(crate) fn encode_verified(
        &self,
        comparison: Option<Comparison>,
        value: ErasedRef<'_>,
        context: &Context<'_>,
    ) -> Result<Vec<u8>, CodecError> {
        let bytes = self.encode(value, context)?;
        // A value with a NaN in it is not even equal to itself.
        let changes = |comparison: Comparison| {
            let is_same = |decoded: Erased| comparison.same(value, decoded.as_ref());
            comparison.same(value, value) && !self.decode(&bytes, context).is_ok_and(is_same)
        };
        if comparison.is_some_and(changes) { Err(CodecError::changed()) } else { Ok(bytes) }
    }
}
