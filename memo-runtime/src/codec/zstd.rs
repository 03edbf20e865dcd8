//! Compression.

use std::io::Read;

use crate::codec::error::CodecError;
use crate::codec::interface::{Codec, Context};

const STORED: u8 = 0;
const COMPRESSED: u8 = 1;

/// Compresses another codec's bytes with zstd, when there are enough of them to gain.
///
/// ```
/// use memo_runtime::codec::{Codec, Context, MessagePack, Zstd};
///
/// let codec = Zstd::new(MessagePack).threshold(512);
/// let bytes = codec.encode(&"a".repeat(10_000), &Context::new("key", 1 << 20))?;
/// assert!(bytes.len() < 100);
/// # Ok::<(), memo_runtime::codec::CodecError>(())
/// ```
#[derive(Debug, Clone)]
pub struct Zstd<C> {
    inner: C,
    threshold: usize,
    level: i32,
}

impl<C> Zstd<C> {
    /// Compresses above 1,024 bytes, at level 3.
    pub fn new(inner: C) -> Self {
        Self { inner, threshold: 1024, level: 3 }
    }

    /// Leaves values of up to this many bytes as they are.
    #[must_use]
    pub fn threshold(mut self, bytes: usize) -> Self {
        self.threshold = bytes;
        self
    }

    /// From 1, the fastest, to 22, the smallest.
    #[must_use]
    pub fn level(mut self, level: i32) -> Self {
        self.level = level;
        self
    }
}

impl<V, C: Codec<V>> Codec<V> for Zstd<C> {
    fn id(&self) -> u32 {
        self.inner.id() << 8 | 6
    }

    fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        let plain = self.inner.encode(value, context)?;
        context.check_size(plain.len())?;
        let compressed = (plain.len() > self.threshold)
            .then(|| zstd::bulk::compress(&plain, self.level).ok())
            .flatten();
        Ok(match compressed.filter(|compressed| compressed.len() < plain.len()) {
            Some(compressed) => [&[COMPRESSED][..], &compressed].concat(),
            None => [&[STORED][..], &plain].concat(),
        })
    }

    fn decode(&self, bytes: &[u8], context: &Context<'_>) -> Result<V, CodecError> {
        match bytes {
            [STORED, plain @ ..] => self.inner.decode(plain, context),
            [COMPRESSED, compressed @ ..] => {
                let (mut plain, limit) = (Vec::new(), (context.max_size as u64).saturating_add(1));
                let decoder = zstd::Decoder::with_buffer(compressed);
                decoder
                    .and_then(|decoder| decoder.take(limit).read_to_end(&mut plain))
                    .map_err(|_| CodecError::malformed())?;
                context.check_size(plain.len())?;
                self.inner.decode(&plain, context)
            }
            _ => Err(CodecError::malformed()),
        }
    }
}
