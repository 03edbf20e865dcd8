//! What a value feeds to a hasher.

use std::hash::Hasher;

use crate::types::erased_key::Fingerprint;

/// A hasher that keeps what it is fed.
#[derive(Default, PartialEq)]
pub(crate) struct HashInput(Vec<u8>);

impl HashInput {
    pub(crate) fn of(feed: &dyn Fn(&mut dyn Hasher)) -> Self {
        let mut input = Self::default();
        feed(&mut input);
        input
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        *blake3::hash(&self.0).as_bytes().first_chunk().expect("a hash has 32 bytes")
    }
}

impl Hasher for HashInput {
    fn write(&mut self, bytes: &[u8]) {
        self.0.extend_from_slice(bytes);
    }

    fn finish(&self) -> u64 {
        u128::from_be_bytes(self.fingerprint()) as u64
    }
}
