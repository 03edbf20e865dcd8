//! What memo-cli needs to know of the formats. It is built with this very version.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::Serialize;

use crate::api::once::error::OnceError;
use crate::api::once::record::{self, Record, Stage};
use crate::api::once::stored::{Pulse, pulse};
use crate::codec::query_key::QueryKey;
pub use crate::codec::query_key::parse::{OwnKey, Role};
use crate::store::handle::SharedStore;
use crate::store::notice::Notice;
use crate::store_tier::entries::envelope::{Header, Kind};
use crate::store_tier::entries::generations::{Generations, tag_key};
use crate::store_tier::entries::links::{self, Listed};
use crate::types::error::Error;
use crate::types::time::NEVER;

/// An entry or a record.
pub struct Envelope {
    /// What it is, in a word or a few.
    pub state: &'static str,
    /// The codec's id and its bytes, if it holds a value.
    pub value: Option<(u32, Bytes)>,
    /// When an entry's lifetime began.
    pub written: Option<SystemTime>,
    /// When that ends, if it does.
    pub expires: Option<SystemTime>,
    /// Whether an entry has been invalidated with its cache, a tag or a dependency. `None` if that cannot be told
    /// without its tags.
    pub is_invalidated: Option<bool>,
    /// What an entry with `follow` or `tags_from` depends on, in the order of their keys.
    pub dependencies: Vec<Dependency>,
}

/// An entry, or the generation of a cache or a tag, that has to stay as it is for another entry to be valid.
pub struct Dependency {
    /// Its key within the namespace. That has only a hash of a call's key or of a tag.
    pub key: String,
    /// Whether it has been invalidated, set or lost since.
    pub has_changed: bool,
}

async fn dependencies(store: &SharedStore, links: &[Listed<'_>]) -> Result<Vec<Dependency>, Error> {
    let held =
        store.get_many(links.iter().map(|link| link.key.to_owned()).collect::<Vec<_>>()).await?;
    let check = |(link, bytes): (&Listed<'_>, Option<Bytes>)| Dependency {
        key: link.key.to_owned(),
        has_changed: bytes.and_then(|bytes| link.confirmed_by(&bytes)).is_none(),
    };
    Ok(links.iter().zip(held).map(check).collect())
}

/// Opens what one of our keys holds. `store` is the key's namespace. `None` if it is damaged.
///
/// # Errors
///
/// If the store fails or does not answer in time.
pub async fn open(
    store: &SharedStore,
    key: &OwnKey<'_>,
    bytes: &Bytes,
) -> Result<Option<Envelope>, Error> {
    let plain = |state| Envelope {
        state,
        value: None,
        written: None,
        expires: None,
        is_invalidated: Some(false),
        dependencies: Vec::new(),
    };
    let is_running = |bytes: &[u8]| {
        Record::open(key.key, bytes).is_some_and(|(record, _)| record.stage == Stage::Running)
    };
    if let Some((record, payload)) = Record::open(key.key, bytes) {
        return Ok(Some(match record.stage {
            Stage::Done => {
                Envelope { value: Some((record.codec, bytes.slice_ref(payload))), ..plain("done") }
            }
            Stage::DoneWithoutValue => plain("done without a value"),
            Stage::Running => match pulse(store, key.key, &record, bytes).await? {
                Pulse::Abandoned => plain("abandoned"),
                Pulse::Changed(Some(newer)) if !is_running(&newer) => {
                    return Box::pin(open(store, key, &newer)).await;
                }
                Pulse::Running | Pulse::Changed(_) => plain("running"),
            },
        }));
    }
    let Some((header, payload)) = Header::open(key.key, bytes) else { return Ok(None) };
    let parts = if header.is_linked { links::split(payload) } else { Some((Vec::new(), payload)) };
    let Some((links, payload)) = parts else { return Ok(None) };
    let (state, value) = match header.kind {
        Kind::Value => ("value", Some((header.codec, bytes.slice_ref(payload)))),
        Kind::Absent => ("not found", None),
        Kind::Lease => return Ok(Some(plain("loading"))),
        Kind::Pause => return Ok(Some(plain("paused after a failed load"))),
    };
    let generation_key = crate::store_tier::entries::generations::generation_key(
        &QueryKey::prefix(&key.name, &key.version),
    );
    let dependencies = dependencies(store, &links).await?;
    let is_invalidated = match store.get(&generation_key).await? {
        _ if dependencies.iter().any(|dependency| dependency.has_changed) => Some(true),
        Some(generation) => (Generations::new(vec![(generation_key.into(), generation)]).digest
            == header.generations)
            .then_some(false),
        None => Some(true),
    };
    let date = |nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos);
    let expires = header.written.saturating_add(header.lifetime);
    let (written, expires) =
        (Some(date(header.written)), (expires != NEVER).then(|| date(expires)));
    Ok(Some(Envelope { state, value, written, expires, is_invalidated, dependencies }))
}

/// Has every process drop its copies of a key that was changed.
///
/// # Errors
///
/// If the store fails or does not answer in time.
pub async fn announce(store: &SharedStore, key: &str) -> Result<(), Error> {
    store.announce(Notice::Entry(key), 0).await
}

/// Whether any entry has been stored with this tag since it was last invalidated.
///
/// # Errors
///
/// If the store fails or does not answer in time.
pub async fn knows_tag(store: &SharedStore, tag: &str) -> Result<bool, Error> {
    store.has(&tag_key(tag)).await
}

/// The store key of a `once` record.
///
/// # Errors
///
/// The key is nested too deeply.
pub fn record_key(name: &str, key: &impl Serialize) -> Result<String, Error> {
    Ok(QueryKey::with_prefix(&record::prefix(name), key)?.into())
}

/// Removes a `once` record, and tells whether there was one.
///
/// # Errors
///
/// The store fails, or the body is running now.
pub async fn clear_record(store: &SharedStore, key: &str) -> Result<bool, OnceError> {
    crate::api::once::stored::clear(store, key, |_| false).await
}

/// A store's URL without the spaces and quotes that `store::open` ignores.
///
/// # Errors
///
/// A quote is not closed.
pub fn unquoted(url: &str) -> Result<&str, Error> {
    crate::store::open::unquoted(url)
}
