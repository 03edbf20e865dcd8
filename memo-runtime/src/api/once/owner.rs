//! The number that names a run, which also tells whose key its record is. See `docs/formats.md`.
//!
//! Unequal keys can share a store key, and only `Hash` tells them apart. But what `Hash` feeds may
//! differ between two builds, and a true duplicate must never be refused. So an owner says which
//! build made it, and only that build compares the key. To any other, and to earlier releases, it is
//! a random number.

use std::any::TypeId;
use std::fs::File;
use std::hash::{Hash, Hasher};
use std::io::Read;
use std::sync::LazyLock;

use crate::codec::query_key::hash_input::HashInput;
use crate::rt::random::random;
use crate::types::erased_key::Fingerprint;

/// An owner is a random salt, a digest of the build, and a digest of the key.
const SALT_BITS: u32 = 48;
const DIGEST_BITS: u32 = 40;

/// The start of an executable has the linker's id of the build, and the sizes of its parts.
const EXECUTABLE_HEAD: u64 = 64 << 10;

/// Tells this executable from others. One that cannot be read matches only this process.
static EXECUTABLE: LazyLock<Fingerprint> = LazyLock::new(|| {
    let read = || -> std::io::Result<Fingerprint> {
        // On Linux the first is the running program even after a deploy has replaced its file.
        let file =
            File::open("/proc/self/exe").or_else(|_| File::open(std::env::current_exe()?))?;
        let (size, mut head) = (file.metadata()?.len(), Vec::new());
        file.take(EXECUTABLE_HEAD).read_to_end(&mut head)?;
        Ok(HashInput::of(&|mut hasher| (size, &head).hash(&mut hasher)).fingerprint())
    };
    read().unwrap_or_else(|_| random())
});

/// A key as this build hashes it.
pub(super) struct Hashed {
    key_type: TypeId,
    fingerprint: Fingerprint,
}

impl Hashed {
    pub(super) fn of<K: Hash + 'static>(key: &K) -> Self {
        let feed = |mut hasher: &mut dyn Hasher| key.hash(&mut hasher);
        Self { key_type: TypeId::of::<K>(), fingerprint: HashInput::of(&feed).fingerprint() }
    }

    pub(super) fn new_owner(&self) -> u128 {
        self.owner(u128::from_be_bytes(random()) >> (128 - SALT_BITS))
    }

    /// Whether this build has made `owner` for another key.
    pub(super) fn contradicts(&self, owner: u128) -> bool {
        let own = self.owner(owner >> (128 - SALT_BITS));
        own != owner && own >> DIGEST_BITS == owner >> DIGEST_BITS
    }

    fn owner(&self, salt: u128) -> u128 {
        let digest = |of: Fingerprint| {
            let input = HashInput::of(&|mut hasher| (salt, self.key_type, of).hash(&mut hasher));
            u128::from_be_bytes(input.fingerprint()) >> (128 - DIGEST_BITS)
        };
        (salt << DIGEST_BITS | digest(*EXECUTABLE)) << DIGEST_BITS | digest(self.fingerprint)
    }
}
