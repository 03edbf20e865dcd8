//! An outcome that has been encoded, and lacks only its nonce, generations and links to become an entry.

use std::time::Duration;

use bytes::Bytes;

use crate::store_tier::entries::envelope::{Header, Note};
use crate::store_tier::entries::generations::Generations;
use crate::store_tier::entries::links;
use crate::types::link::Link;

pub(crate) struct Draft {
    pub(crate) header: Header,
    pub(crate) payload: Vec<u8>,
    pub(crate) has_own_lifetime: bool,
    /// How long the store is to keep it.
    pub(crate) ttl: Option<Duration>,
}

impl Draft {
    /// The links count only in a cache whose entries have any.
    pub(crate) fn seal<'a>(
        &self,
        key: &str,
        nonce: u128,
        generations: &Generations,
        links: impl Iterator<Item = &'a Link>,
    ) -> Bytes {
        let header = Header { nonce, generations: generations.digest, ..self.header };
        let header = if self.has_own_lifetime { header.with(Note::OwnLifetime) } else { header };
        if header.is_linked {
            header.seal(key, &links::join(links, &self.payload))
        } else {
            header.seal(key, &self.payload)
        }
    }
}
