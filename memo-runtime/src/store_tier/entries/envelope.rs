//! What a cache puts under a store key: a header of 64 bytes, and the codec's bytes. See
//! `docs/formats.md`.

use bytes::{Buf, BufMut, Bytes};

use crate::rt::random::random;
use crate::store::op::HEAD;
use crate::types::erased_key::Fingerprint;
use crate::types::time::Nanos;

const MAGIC: [u8; 3] = [b'm', b'e', 1];
/// Version 2 has a list of links before the codec's bytes. Earlier releases take it for a miss.
const LINKED_MAGIC: [u8; 3] = [b'm', b'e', 2];
/// Version 3 begins its payload with the version of the rest, and the fingerprint of the key.
const FINGERPRINTED_MAGIC: [u8; 3] = [b'm', b'e', 3];
const CHECKSUM: usize = 8;

/// In the low half of a nonce, this takes the place of the random number and is followed by notes.
const NOTES: u64 = u64::from_be_bytes(*b"notes:\0\0");
const NOTE_BITS: u64 = 0xffff;

/// Something that is known of an entry's times. Earlier releases do not see it, and read the entry.
#[derive(Clone, Copy)]
pub(crate) enum Note {
    /// A hit has restarted its lifetime.
    Slid = 1,
    /// `set_with_ttl` gave it more than `ttl_from` does.
    OwnLifetime = 2,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Value = 1,
    Absent,
    /// Someone is loading.
    Lease,
    /// A load failed, and the next has to wait.
    Pause,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Header {
    pub(crate) kind: Kind,
    pub(crate) is_linked: bool,
    pub(crate) fingerprint: Option<Fingerprint>,
    /// A random number that makes each header unique. Comparing headers then tells whether the key
    /// still holds one particular write.
    ///
    /// Its high half is the entry's *incarnation*, which a load that replaces the entry keeps. So the
    /// incarnation changes only when the key is invalidated, set or lost.
    pub(crate) nonce: u128,
    pub(crate) codec: u32,
    /// The date at which its lifetime began.
    pub(crate) written: Nanos,
    pub(crate) lifetime: Nanos,
    /// The digest of the generations that were read before the load.
    pub(crate) generations: u128,
}

impl Header {
    pub(crate) fn new(kind: Kind) -> Self {
        Self::with_nonce(kind, u128::from_be_bytes(random()))
    }

    pub(crate) fn with_nonce(kind: Kind, nonce: u128) -> Self {
        Self {
            kind,
            is_linked: false,
            fingerprint: None,
            nonce,
            codec: 0,
            written: 0,
            lifetime: 0,
            generations: 0,
        }
    }

    /// A "not found" that has expired. It holds the place of an outcome that was not cached, so that
    /// the values which follow the key have something to link to.
    pub(crate) fn placeholder(nonce: u128) -> Self {
        Self::with_nonce(Kind::Absent, nonce)
    }

    pub(crate) fn is_placeholder(&self) -> bool {
        *self == Self::placeholder(self.nonce)
    }

    /// A new nonce with the incarnation of this header.
    pub(crate) fn next_nonce(&self) -> u128 {
        self.nonce >> 64 << 64 | u128::from(u64::from_be_bytes(random()))
    }

    fn notes(&self) -> u64 {
        let low = self.nonce as u64;
        if low & !NOTE_BITS == NOTES { low } else { NOTES }
    }

    pub(crate) fn has(&self, note: Note) -> bool {
        self.notes() & note as u64 != 0
    }

    /// The header stays unique, as it is given a note only with a new incarnation or a new date.
    pub(crate) fn with(self, note: Note) -> Self {
        Self { nonce: self.nonce >> 64 << 64 | u128::from(self.notes() | note as u64), ..self }
    }

    fn plain_magic(&self) -> [u8; 3] {
        if self.is_linked { LINKED_MAGIC } else { MAGIC }
    }

    pub(crate) fn seal(&self, key: &str, payload: &[u8]) -> Bytes {
        let whole = self.fingerprint.map(|own| [&self.plain_magic()[2..], &own, payload].concat());
        let payload = whole.as_deref().unwrap_or(payload);
        [&self.head(key, payload), payload].concat().into()
    }

    /// The bytes that go before the payload.
    pub(crate) fn head(&self, key: &str, payload: &[u8]) -> [u8; HEAD] {
        let mut head = [0; HEAD];
        let (fields, sum) = head.split_at_mut(HEAD - CHECKSUM);
        let mut rest = &mut *fields;
        rest.put_slice(&self.fingerprint.map_or(self.plain_magic(), |_| FINGERPRINTED_MAGIC));
        rest.put_u8(self.kind as u8);
        rest.put_u128(self.nonce);
        rest.put_u32(self.codec);
        rest.put_u64(self.written);
        rest.put_u64(self.lifetime);
        rest.put_u128(self.generations);
        sum.copy_from_slice(&checksum(key, fields, payload));
        head
    }

    /// `None` unless these are the very bytes that were sealed for this key.
    pub(crate) fn open<'a>(key: &str, bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (fields, mut payload) = unseal(key, bytes)?;
        let ((&(mut magic), mut rest), mut fingerprint) = (fields.split_first_chunk()?, None);
        if magic == FINGERPRINTED_MAGIC {
            magic[2] = payload.try_get_u8().ok()?;
            fingerprint = Some(payload.try_get_u128().ok()?.to_be_bytes());
        }
        let is_linked = [MAGIC, LINKED_MAGIC].contains(&magic).then_some(magic == LINKED_MAGIC)?;
        let kind = rest.get_u8();
        let kind = [Kind::Value, Kind::Absent, Kind::Lease, Kind::Pause]
            .into_iter()
            .find(|&known| known as u8 == kind)?;
        let (nonce, codec, written, lifetime, generations) =
            (rest.get_u128(), rest.get_u32(), rest.get_u64(), rest.get_u64(), rest.get_u128());
        let header =
            Self { kind, is_linked, fingerprint, nonce, codec, written, lifetime, generations };
        Some((header, payload))
    }
}

/// Where a header has its incarnation.
pub(crate) const INCARNATION: std::ops::Range<usize> = 4..12;

/// Whether these bytes claim to be an outcome, and not a lease.
pub(crate) fn is_outcome(bytes: &[u8]) -> bool {
    bytes
        .get(MAGIC.len())
        .is_some_and(|&kind| kind == Kind::Value as u8 || kind == Kind::Absent as u8)
}

/// Follows a header's 56 bytes of fields with their checksum, and the payload.
pub(crate) fn seal(key: &str, mut fields: Vec<u8>, payload: &[u8]) -> Bytes {
    let checksum = checksum(key, &fields, payload);
    fields.reserve_exact(CHECKSUM + payload.len());
    fields.put_slice(&checksum);
    fields.put_slice(payload);
    fields.into()
}

/// The fields and the payload, if the checksum holds.
pub(crate) fn unseal<'a>(key: &str, bytes: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
    let (head, payload) = bytes.split_at_checked(HEAD)?;
    let (fields, sum) = head.split_at(HEAD - CHECKSUM);
    (sum == checksum(key, fields, payload)).then_some((fields, payload))
}

fn checksum(key: &str, fields: &[u8], payload: &[u8]) -> [u8; CHECKSUM] {
    let parts = [fields, &(key.len() as u64).to_be_bytes(), key.as_bytes(), payload];
    let mut buffer = [0; 512];
    // Hashing a few blocks in one call takes a fifth less than feeding them to a hasher.
    let hash = match buffer.get_mut(..parts.iter().map(|part| part.len()).sum()) {
        Some(joined) => {
            let mut rest = &mut *joined;
            parts.iter().for_each(|part| rest.put_slice(part));
            blake3::hash(joined)
        }
        None => parts
            .iter()
            .fold(&mut blake3::Hasher::new(), |hasher, part| hasher.update(part))
            .finalize(),
    };
    *hash.as_bytes().first_chunk().expect("a hash has 32 bytes")
}
