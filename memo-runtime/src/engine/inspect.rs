//! A cache as an operator sees it: keys and values as JSON.

use std::any::type_name;
use std::fmt::Debug;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::context::events::event::KeyDigest;
use crate::engine::Engine;
use crate::engine::commands::Target;
use crate::engine::hot_keys::HotKey;
use crate::engine::read::copy;
use crate::rt::sync::atomic::Ordering;
use crate::types::error::Error;
use crate::types::freshness::Verdict;
use crate::types::outcome::{Cacheable, Cached};
use crate::types::time::{NEVER, Nanos};

pub(crate) type Reader<T> = fn(&str) -> Option<T>;
pub(crate) type Shower<T> = fn(&T) -> Value;

/// Reads JSON, or else takes the text for a string.
pub(crate) fn read<T: Deserialize<'static>>(text: &str) -> Option<T> {
    let mut json = serde_json::Deserializer::from_reader(text.as_bytes());
    let whole = T::deserialize(&mut json).ok().filter(|_| json.end().is_ok());
    whole.or_else(|| T::deserialize(Value::from(text)).ok())
}

pub(crate) fn serialized<T: Serialize>(value: &T) -> Value {
    serde_json::to_value(value).unwrap_or_else(|_| "(it has no form in JSON)".into())
}

pub(crate) fn debugged<T: Debug>(value: &T) -> Value {
    format!("{value:?}").into()
}

/// Why a key's text was not taken. It does not quote the text.
pub(crate) enum BadKey {
    /// No key of this type can be read.
    Unreadable(&'static str),
    /// The text is no key of this type.
    Mismatch(&'static str),
}

/// What a cache has for a key.
pub(crate) struct Sighting {
    pub(crate) digest: KeyDigest,
    pub(crate) found: Option<Found>,
}

pub(crate) struct Found {
    pub(crate) in_store: bool,
    pub(crate) outcome: &'static str,
    pub(crate) is_stale: bool,
    /// `false` for an entry in the store whose tags are not known, and may have been invalidated.
    pub(crate) is_verified: bool,
    pub(crate) expires_in: Option<Duration>,
    pub(crate) value: Option<Value>,
}

type Answer<'a, T> = BoxFuture<'a, Result<T, Error>>;

pub(crate) trait Inspection: Send + Sync {
    /// Changes nothing, and counts as no call.
    fn look_up(&self, key: &str, with_value: bool) -> Result<Answer<'_, Sighting>, BadKey>;
    fn invalidate(&self, key: &str) -> Result<Answer<'_, ()>, BadKey>;
    /// `None` without the option.
    fn hot_keys(&self) -> Option<Vec<HotKey<Value>>>;
}

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    fn read_target(&self, text: &str) -> Result<Target<K>, BadKey> {
        let forms = &self.config.forms;
        let (identity, read) =
            forms.identity.zip(forms.read_key).ok_or(BadKey::Unreadable(type_name::<K>()))?;
        let key = read(text).ok_or(BadKey::Mismatch(type_name::<K>()))?;
        Ok(Target::new((identity.hash)(&self.hasher, &key), key, identity.same))
    }

    fn describe(&self, cached: &Cached<V>, expires: Nanos, with_value: bool) -> Found {
        let (outcome, value) = match cached {
            Cached::Value(value) => {
                ("value", with_value.then(|| show(self.config.forms.show_value, value)))
            }
            Cached::Absent => ("not found", None),
            Cached::Error(_) => ("error", None),
        };
        let left = expires.saturating_sub(self.now());
        let expires_in = (expires != NEVER).then(|| Duration::from_nanos(left));
        Found {
            in_store: false,
            outcome,
            is_stale: left == 0,
            is_verified: true,
            expires_in,
            value,
        }
    }

    fn in_memory(&self, target: &Target<K>, with_value: bool) -> Option<Found> {
        let reading = self.memory.read();
        let (entry, now) = (reading.peek(target.hash, target.matches())?, self.now());
        let (verdict, expires, cached) =
            (self.judge(entry, now), entry.header.expires(), copy(&entry.record));
        drop(reading);
        (verdict != Verdict::Dead).then(|| self.describe(&cached, expires, with_value))
    }

    async fn in_store(&self, key: &K, with_value: bool) -> Result<Option<Found>, Error> {
        let Some((shared, address)) = self.shared().zip(self.address(key, Vec::new()).0) else {
            return Ok(None);
        };
        // The attribute computes tags from a call's arguments, and there is no call.
        let lacks_tags = self.tagged.load(Ordering::SeqCst) && self.config.tags.is_none();
        let glimpse = shared.tier.glimpse(&address).await?;
        Ok(glimpse.filter(|glimpse| glimpse.is_verified || lacks_tags).map(|glimpse| Found {
            in_store: true,
            is_verified: glimpse.is_verified,
            ..self.describe(
                &glimpse.value.map_or(Cached::Absent, Cached::Value),
                glimpse.expires,
                with_value,
            )
        }))
    }
}

fn show<T>(shower: Option<Shower<T>>, value: &T) -> Value {
    shower.map_or_else(|| "(neither `Serialize` nor `Debug`)".into(), |show| show(value))
}

impl<K: Cacheable, V: Cacheable> Inspection for Engine<K, V> {
    fn look_up(&self, key: &str, with_value: bool) -> Result<Answer<'_, Sighting>, BadKey> {
        let target = self.read_target(key)?;
        Ok(Box::pin(async move {
            let digest = KeyDigest::of(target.hash as u32);
            let found = match self.in_memory(&target, with_value) {
                None => self.in_store(&target.key, with_value).await?,
                found => found,
            };
            Ok(Sighting { digest, found })
        }))
    }

    fn invalidate(&self, key: &str) -> Result<Answer<'_, ()>, BadKey> {
        Ok(Box::pin(self.invalidate(self.read_target(key)?)))
    }

    fn hot_keys(&self) -> Option<Vec<HotKey<Value>>> {
        let shown = |HotKey { key, calls, overcount }| HotKey {
            key: show(self.config.forms.show_key, &key),
            calls,
            overcount,
        };
        self.config.hot_keys.is_some().then(|| self.hot_keys().into_iter().map(shown).collect())
    }
}
