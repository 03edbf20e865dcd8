//! A cache as an operator sees it: keys and values as JSON.

use std::fmt::Debug;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::context::events::event::KeyDigest;
use crate::context::followed;
use crate::context::tags::Tag;
use crate::engine::invalidate::Target;
use crate::engine::state::Engine;
use crate::engine::state::hot_keys::HotKey;
use crate::engine::state::type_support::Show;
use crate::rt::sync::atomic::Ordering;
use crate::types::cached::Cached;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::Key;
use crate::types::error::Error;
use crate::types::freshness::Verdict;
use crate::types::outcome::Cacheable;
use crate::types::time::{NEVER, Nanos};

/// Reads JSON, or else takes the text for a string.
pub(crate) fn read<T: Cacheable + Deserialize<'static>>(text: &str) -> Option<Erased> {
    let mut json = serde_json::Deserializer::from_reader(text.as_bytes());
    let whole = T::deserialize(&mut json).ok().filter(|_| json.end().is_ok());
    whole.or_else(|| T::deserialize(Value::from(text)).ok()).map(Erased::new)
}

pub(crate) fn serialized<T: Cacheable + Serialize>(value: ErasedRef<'_>) -> Value {
    json_of(value.downcast::<T>())
}

#[inline(never)]
fn json_of(value: &dyn erased_serde::Serialize) -> Value {
    serde_json::to_value(value).unwrap_or_else(|_| "(it has no form in JSON)".into())
}

pub(crate) fn debugged<T: Cacheable + Debug>(value: ErasedRef<'_>) -> Value {
    debug_text(value.downcast::<T>())
}

#[inline(never)]
fn debug_text(value: &dyn Debug) -> Value {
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
pub(crate) struct Found {
    pub(crate) in_store: bool,
    pub(crate) outcome: &'static str,
    pub(crate) is_stale: bool,
    /// `false` for an entry in the store whose tags are not known, and may have been invalidated.
    pub(crate) is_verified: bool,
    pub(crate) expires_in: Option<Duration>,
    pub(crate) value: Option<Value>,
    /// With `follow`, some of these stand for what it depends on. An entry in a store also lists the
    /// tags of `tags_from`.
    pub(crate) tags: Vec<Tag>,
}

impl Engine {
    /// The key that an operator has typed.
    pub(crate) fn read_target(&self, text: &str) -> Result<Target, BadKey> {
        let support = &self.config.support;
        let (identity, read) =
            support.identity.zip(support.read_key).ok_or(BadKey::Unreadable(support.key_type))?;
        let (hash, key) =
            identity.key(&self.hasher, read(text).ok_or(BadKey::Mismatch(support.key_type))?);
        Ok(Target { hash, key, tags: Vec::new() })
    }

    /// Changes nothing, and counts as no call.
    pub(crate) async fn look_up(
        &self,
        target: Target,
        with_value: bool,
    ) -> Result<(KeyDigest, Option<Found>), Error> {
        let found = match self.in_memory(&target, with_value) {
            None => self.in_store(&target.key, with_value).await?,
            found => found,
        };
        Ok((KeyDigest::of(target.hash as u32), found))
    }

    /// `None` without the option.
    pub(crate) fn shown_hot_keys(&self) -> Option<Vec<HotKey<Value>>> {
        let shown = |hot: HotKey<Erased>| hot.map(|key| show(self.config.support.show_key, &key));
        self.config.hot_keys.is_some().then(|| self.hot_keys().into_iter().map(shown).collect())
    }

    fn describe(&self, cached: &Cached, expires: Nanos, with_value: bool) -> Found {
        let (outcome, value) = match cached {
            Cached::Value(value) => {
                ("value", with_value.then(|| show(self.config.support.show_value, value)))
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
            tags: Vec::new(),
        }
    }

    fn in_memory(&self, target: &Target, with_value: bool) -> Option<Found> {
        let held = self.memory.find(target.hash, |stored| target.key.matches(stored))?;
        let entry = held.entry();
        let (verdict, expires, cached) =
            (self.judge(entry, self.now()), entry.header().expires(), entry.copy());
        let tags = self.memory.tags_of(target.hash, &held).unwrap_or_default();
        drop(held);
        (verdict != Verdict::Dead)
            .then(|| Found { tags: tags.into_vec(), ..self.describe(&cached, expires, with_value) })
    }

    async fn in_store(&self, key: &Key, with_value: bool) -> Result<Option<Found>, Error> {
        let Some((attached, address)) = self.store_tier().zip(self.address(key, Vec::new()).0)
        else {
            return Ok(None);
        };
        // The attribute computes tags from a call's arguments, and there is no call.
        let lacks_tags = self.tagged.load(Ordering::SeqCst) && self.config.tags.is_none();
        let glimpse = attached.tier.glimpse(&address).await?;
        Ok(glimpse.filter(|glimpse| glimpse.is_verified || lacks_tags).map(|glimpse| Found {
            in_store: true,
            is_verified: glimpse.is_verified,
            tags: glimpse.links.iter().map(followed::link).collect(),
            ..self.describe(
                &glimpse.value.map_or(Cached::Absent, Cached::Value),
                glimpse.expires,
                with_value,
            )
        }))
    }
}

fn show(show: Option<Show>, value: &Erased) -> Value {
    show.map_or_else(|| "(neither `Serialize` nor `Debug`)".into(), |show| show(value.as_ref()))
}
