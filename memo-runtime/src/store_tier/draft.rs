//! An outcome that has been encoded, and lacks only its nonce, tokens and links to become an entry.

use std::time::Duration;

use bytes::Bytes;

use crate::store_tier::envelope::{Header, Note};
use crate::store_tier::links;
use crate::store_tier::tokens::Generation;
use crate::types::link::Link;

pub(super) struct Draft {
    pub(super) header: Header,
    pub(super) payload: Vec<u8>,
    pub(super) has_own_lifetime: bool,
    /// How long the store is to keep it.
    pub(super) ttl: Option<Duration>,
}

impl Draft {
    /// The links count only in a cache whose entries have any.
    pub(super) fn seal<'a>(
        &self,
        key: &str,
        nonce: u128,
        generation: &Generation,
        links: impl Iterator<Item = &'a Link>,
    ) -> Bytes {
        let header = Header { nonce, generation: generation.digest, ..self.header };
        let header = if self.has_own_lifetime { header.with(Note::OwnLifetime) } else { header };
        if header.is_linked {
            header.seal(key, &links::join(links, &self.payload))
        } else {
            header.seal(key, &self.payload)
        }
    }
}
