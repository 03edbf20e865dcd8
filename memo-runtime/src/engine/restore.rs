//! Takes a cache's entries out for a snapshot, and puts a snapshot's in.

use std::cmp::Reverse;

use crate::codec::erased::AnyCodec;
use crate::codec::error::CodecError;
use crate::codec::interface::Context;
use crate::context::tags::Tag;
use crate::engine::state::Engine;
use crate::engine::state::type_support::Identity;
use crate::memory::header::Kind;
use crate::memory::policy::rank::Heat;
use crate::memory::shard::{Admission, NewEntry};
use crate::memory::table::{Entry, Measures, Record};
use crate::types::cached::Cached;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::time::{NEVER, Nanos, nanos};

/// The most bytes of a key or a value.
const CONTEXT: Context<'static> = Context { key: "", max_size: 1 << 30 };

/// An entry as a snapshot has it.
pub(crate) struct SavedEntry<Bytes> {
    pub(crate) key: Bytes,
    /// `None` for "not found".
    pub(crate) value: Option<Bytes>,
    /// A date.
    pub(crate) expires: Nanos,
    /// Its lifetime, or more.
    pub(crate) lifetime: Nanos,
    pub(crate) heat: Heat,
    pub(crate) tags: Vec<Tag>,
}

/// How keys and values become a snapshot's bytes.
pub(crate) struct Codecs<'a> {
    pub(crate) identity: Identity,
    pub(crate) keys: &'a dyn AnyCodec,
    pub(crate) values: &'a dyn AnyCodec,
}

/// An entry that has decoded and may still be served.
pub(crate) struct Arrival {
    hash: u64,
    key: Key,
    record: Record,
    expires: Nanos,
    heat: Heat,
    tags: Vec<Tag>,
}

/// One moment on the cache's clock and as a date.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    pub(crate) now: Nanos,
    pub(crate) date: Nanos,
}

impl Moment {
    fn date_of(self, time: Nanos) -> Nanos {
        shift(time, self.now, self.date).unwrap_or(0)
    }

    /// `None` for a date before the clock began.
    fn time_of(self, date: Nanos) -> Option<Nanos> {
        shift(date, self.date, self.now)
    }
}

fn shift(at: Nanos, from: Nanos, to: Nanos) -> Option<Nanos> {
    match at.checked_sub(from) {
        _ if at == NEVER => Some(NEVER),
        Some(ahead) => Some(to.saturating_add(ahead).min(NEVER - 1)),
        None => to.checked_sub(from - at),
    }
}

impl Engine {
    /// `None` unless the attribute has found the types fit.
    pub(crate) fn codecs(&self) -> Option<Codecs<'_>> {
        let support = &self.config.support;
        Some(Codecs {
            identity: support.identity?,
            keys: support.key_codec.as_deref()?,
            values: support.value_codec.as_deref()?,
        })
    }

    /// The entries that may still be served, hottest first, and how many more could not be
    /// encoded. Cached errors are left out.
    pub(crate) fn export(
        &self,
        codecs: &Codecs<'_>,
        moment: Moment,
    ) -> (Vec<SavedEntry<Vec<u8>>>, u64) {
        let (mut entries, mut unfit) = (Vec::new(), 0);
        self.memory.for_each_ranked(|entry, rank, tags| {
            // Nothing would connect a restored value to what it followed.
            if self.config.follow
                || entry.header().kind() == Kind::Error
                || self.memory.discard_at(entry) <= moment.now
            {
                return;
            }
            let Some((key, value)) = self.encode(codecs, entry) else {
                unfit += 1;
                return;
            };
            let lifetime = if value.is_some() {
                let left = entry.header().expires().saturating_sub(moment.now);
                self.lifetime_of(entry).max(left).min(self.local.ttl)
            } else {
                self.local.negative_ttl
            };
            let expires = moment.date_of(entry.header().expires());
            let (heat, tags) = (rank.heat, tags.into_vec());
            entries.push((rank, SavedEntry { key, value, expires, lifetime, heat, tags }));
        });
        entries.sort_by_key(|&(rank, _)| Reverse(rank));
        (entries.into_iter().map(|(_, entry)| entry).collect(), unfit)
    }

    /// A key that would come back as another is refused: that one would get its value.
    fn encode(&self, codecs: &Codecs<'_>, entry: Entry<'_>) -> Option<(Vec<u8>, Option<Vec<u8>>)> {
        let key = codecs
            .keys
            .encode_verified(Some(codecs.identity.comparison), entry.key(), &CONTEXT)
            .ok()?;
        let same = self.config.support.same_value;
        let value = entry.value().map(|value| codecs.values.encode_verified(same, value, &CONTEXT));
        Some((key, value.transpose().ok()?))
    }

    /// Decodes an entry and holds it to today's options. `None` if it may no longer be served.
    pub(crate) fn receive(
        &self,
        codecs: &Codecs<'_>,
        entry: SavedEntry<&[u8]>,
        moment: Moment,
    ) -> Result<Option<Arrival>, CodecError> {
        let key = codecs.keys.decode(entry.key, &CONTEXT)?;
        let value = entry.value.map(|value| codecs.values.decode(value, &CONTEXT)).transpose()?;
        let (limit, grace) = if value.is_some() {
            (self.local.ttl, self.local.grace())
        } else {
            (self.local.negative_ttl, 0)
        };
        let lifetime = entry.lifetime.min(limit);
        let own = self.config.ttl_from.as_ref().zip(value.as_ref());
        let most =
            own.map_or(lifetime, |(ttl_from, value)| nanos(ttl_from(value.as_ref())).min(lifetime));
        let expires = match entry.expires {
            // Its age is not known.
            NEVER if most != NEVER => None,
            date => moment.time_of(date.saturating_sub(entry.lifetime - lifetime)),
        };
        let expires = expires.map(|expires| expires.min(moment.now.saturating_add(most)));
        let Some(expires) = expires
            .filter(|expires| expires.saturating_add(grace) > moment.now && !self.config.follow)
        else {
            return Ok(None);
        };
        let absent = || Record {
            outcome: Cached::Absent,
            measures: Measures {
                lifetime,
                weight: self.negative_weight(|| entry.key.len() as u64),
            },
        };
        let late_tags = self.tags_from(value.as_ref().map(Erased::as_ref));
        let record = value.map_or_else(absent, |value| {
            self.weighed(Some(key.as_ref()), value.as_ref(), lifetime)
        });
        let mut tags =
            self.tags_for(key.as_ref(), entry.tags.iter().map(|tag| tag.to_string()).collect());
        tags.extend(late_tags);
        tags.sort_unstable();
        tags.dedup();
        let (hash, key) = codecs.identity.key(&self.hasher, key);
        Ok(Some(Arrival { hash, key, record, expires, heat: entry.heat, tags }))
    }

    /// Stores the first arrivals that fit beside what is there, and returns how many. A key that
    /// has an entry or a load keeps it.
    pub(crate) fn restore(&self, mut arrivals: Vec<Arrival>) -> u64 {
        let (mut room, mut stored) = (self.memory.room(), 0);
        arrivals.retain(|Arrival { hash, key, record, .. }| {
            let is_new = self.memory.find(*hash, |stored| key.matches(stored)).is_none();
            let is_chosen = is_new && record.measures.weight <= room;
            room -= if is_chosen { record.measures.weight } else { 0 };
            is_chosen
        });
        let runtime = self.memory.runtime_here();
        // Coldest first, so that they stand in the policy's queues as they did.
        for Arrival { hash, key, record, expires, heat, tags } in arrivals.into_iter().rev() {
            let (mut shard, now) = (self.memory.lock(hash), self.now());
            if shard.find(hash, |stored| key.matches(stored)).is_none()
                && shard.extra().flights.find(hash, |stored| key.matches(stored)).is_none()
            {
                let (key, admission) = (key.value, Admission::Always);
                let new = NewEntry {
                    hash,
                    expires,
                    tags: &tags,
                    admission,
                    runtime,
                    has_own_lifetime: false,
                };
                if let Some(at) = shard.store(new, (key, record), None, now) {
                    shard.warm_to(at, heat);
                    stored += 1;
                }
            }
        }
        stored
    }
}
