//! An outcome that has been encoded, and lacks only its nonce and its tokens to become an entry.

use std::time::Duration;

use bytes::Bytes;

use crate::store_tier::envelope::Header;
use crate::store_tier::tokens::Generation;

pub(super) struct Draft {
    pub(super) header: Header,
    pub(super) payload: Vec<u8>,
    /// How long the store is to keep it.
    pub(super) ttl: Option<Duration>,
}

impl Draft {
    pub(super) fn seal(&self, key: &str, nonce: u128, generation: &Generation) -> Bytes {
        Header { nonce, generation: generation.digest, ..self.header }.seal(key, &self.payload)
    }
}
