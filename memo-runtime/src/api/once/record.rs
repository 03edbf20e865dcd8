//! A `once` record as a store holds it. See `docs/formats.md`.

use bytes::{Buf, BufMut, Bytes};

use crate::store_tier::entries::envelope::{seal, unseal};

const MAGIC: [u8; 3] = [b'm', b'o', VERSION];
const VERSION: u8 = 1;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    Running = 1,
    Done,
    /// The body succeeded, and its value could not be encoded.
    DoneWithoutValue,
}

#[derive(Clone, Copy)]
pub(crate) struct Record {
    pub(crate) stage: Stage,
    /// Random for each run. It names the run's lease.
    pub(crate) owner: u128,
    pub(crate) codec: u32,
    /// The hash of the arguments.
    pub(crate) arguments: [u8; 32],
}

/// What the keys of a function's records start with.
pub(crate) fn prefix(name: &str) -> String {
    format!("memo-once:{}:", crate::codec::escape::escape(name))
}

impl Record {
    pub(crate) fn seal(&self, key: &str, payload: &[u8]) -> Bytes {
        let mut fields = MAGIC.to_vec();
        fields.put_u8(self.stage as u8);
        fields.put_u128(self.owner);
        fields.put_u32(self.codec);
        fields.put_slice(&self.arguments);
        seal(key, fields, payload)
    }

    pub(crate) fn open<'a>(key: &str, bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (fields, payload) = unseal(key, bytes)?;
        let mut rest = fields.strip_prefix(&MAGIC)?;
        let stage = rest.get_u8();
        let stage = [Stage::Running, Stage::Done, Stage::DoneWithoutValue]
            .into_iter()
            .find(|&known| known as u8 == stage)?;
        Some((
            Self {
                stage,
                owner: rest.get_u128(),
                codec: rest.get_u32(),
                arguments: rest.try_into().ok()?,
            },
            payload,
        ))
    }

    /// The key that exists for as long as this run's process is alive.
    pub(crate) fn lease_key(&self, key: &str) -> String {
        format!("{key}:{:032x}", self.owner)
    }
}
