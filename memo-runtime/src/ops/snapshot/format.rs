//! The bytes of a snapshot. See `docs/formats.md`.

use std::io::{self, Read, Write};

use bytes::{Buf, BufMut};

use crate::engine::restore::SavedEntry;
use crate::memory::policy::rank::Heat;
use crate::ops::snapshot::error::SnapshotError;
use crate::ops::snapshot::error::SnapshotErrorKind::{Damaged, Foreign};
use crate::types::time::Nanos;

const MAGIC: &[u8] = b"memo-snapshot\0";
const VERSION: u8 = 1;
/// The length of the magic bytes and the format number together.
const START: usize = MAGIC.len() + 1;

const VALUE: u8 = 1;
const ABSENT: u8 = 2;

pub(super) struct Head<'a> {
    pub(super) name: &'a str,
    pub(super) version: &'a str,
    pub(super) tagging: &'a str,
    pub(super) date: Nanos,
}

pub(super) fn write(
    file: &mut dyn Write,
    head: &Head<'_>,
    entries: &[SavedEntry<Vec<u8>>],
) -> io::Result<()> {
    let (mut hasher, mut bytes) = (blake3::Hasher::new(), [MAGIC, &[VERSION]].concat());
    for text in [head.name, head.version, head.tagging] {
        put_part(&mut bytes, text.as_bytes())?;
    }
    bytes.put_u64(head.date);
    for entry in entries {
        if bytes.len() >= 1 << 16 {
            hasher.update(&bytes);
            file.write_all(&bytes)?;
            bytes.clear();
        }
        bytes.put_u8(if entry.value.is_some() { VALUE } else { ABSENT });
        bytes.put_u8(entry.heat.0);
        bytes.put_u64(entry.expires);
        bytes.put_u64(entry.lifetime);
        bytes.put_u32(length(entry.tags.len())?);
        let tags = entry.tags.iter().map(|tag| tag.as_bytes());
        tags.chain([&*entry.key])
            .chain(entry.value.as_deref())
            .try_for_each(|part| put_part(&mut bytes, part))?;
    }
    let checksum = hasher.update(&bytes).finalize();
    bytes.put_slice(checksum.as_bytes());
    file.write_all(&bytes)
}

fn length(length: usize) -> io::Result<u32> {
    length.try_into().map_err(|_| io::Error::other("a name or a tag has over 4 GiB"))
}

fn put_part(bytes: &mut Vec<u8>, part: &[u8]) -> io::Result<()> {
    bytes.put_u32(length(part.len())?);
    bytes.put_slice(part);
    Ok(())
}

fn take_part<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = bytes.try_get_u32().ok()?;
    bytes.split_off(..length as usize)
}

fn take_text<'a>(bytes: &mut &'a [u8]) -> Option<&'a str> {
    str::from_utf8(take_part(bytes)?).ok()
}

fn damaged() -> SnapshotError {
    SnapshotError::new(Damaged, "is truncated or altered")
}

/// Checks the first [`START`] bytes, or as many as there are.
fn check_start(bytes: &[u8]) -> Result<(), SnapshotError> {
    match bytes.strip_prefix(MAGIC) {
        Some([VERSION, ..]) => Ok(()),
        Some([other, ..]) => Err(SnapshotError::new(
            Foreign,
            format!("has format {other}, and this release reads format {VERSION}"),
        )),
        _ if MAGIC.starts_with(bytes) => Err(damaged()),
        _ => Err(SnapshotError::new(Foreign, "is some other kind of file")),
    }
}

/// Looks at the start first, so that something large of another kind is not read.
pub(super) fn read(reader: &mut dyn Read) -> Result<Vec<u8>, SnapshotError> {
    let mut bytes = Vec::new();
    reader.take(START as u64).read_to_end(&mut bytes).map_err(SnapshotError::unreadable)?;
    check_start(&bytes)?;
    reader.read_to_end(&mut bytes).map_err(SnapshotError::unreadable)?;
    Ok(bytes)
}

/// The head and the entries of what [`read`] returned, if its checksum holds. The entries come in
/// order from the most used to the least.
pub(super) fn open(
    bytes: &[u8],
) -> Result<(Head<'_>, impl Iterator<Item = Taken<'_>>), SnapshotError> {
    let verified = || {
        let (checked, checksum) = bytes.split_last_chunk()?;
        let mut rest = checked.get(START..).filter(|_| blake3::hash(checked) == *checksum)?;
        let (name, version, tagging) =
            (take_text(&mut rest)?, take_text(&mut rest)?, take_text(&mut rest)?);
        Some((Head { name, version, tagging, date: rest.try_get_u64().ok()? }, rest))
    };
    let (head, mut rest) = verified().ok_or_else(damaged)?;
    let next = move || (!rest.is_empty()).then(|| take_entry(&mut rest).ok_or_else(damaged));
    Ok((head, std::iter::from_fn(next)))
}

type Taken<'a> = Result<SavedEntry<&'a [u8]>, SnapshotError>;

fn take_entry<'a>(bytes: &mut &'a [u8]) -> Option<SavedEntry<&'a [u8]>> {
    let (kind, heat) = (bytes.try_get_u8().ok()?, Heat(bytes.try_get_u8().ok()?));
    let (expires, lifetime) = (bytes.try_get_u64().ok()?, bytes.try_get_u64().ok()?);
    let tags = (0..bytes.try_get_u32().ok()?)
        .map(|_| take_text(bytes).map(Into::into))
        .collect::<Option<_>>()?;
    let key = take_part(bytes)?;
    let value = match kind {
        VALUE => Some(take_part(bytes)?),
        ABSENT => None,
        _ => return None,
    };
    Some(SavedEntry { key, value, expires, lifetime, heat, tags })
}
