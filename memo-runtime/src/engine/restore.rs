//! Takes a cache's entries out for a snapshot, and puts a snapshot's in.

use std::cmp::Reverse;

use crate::codec::interface::{Codec, Context, encode_verified};
use crate::context::tags::Tag;
use crate::engine::Engine;
use crate::engine::forms::{Forms, Identity};
use crate::memory::entry::{Entry, Record};
use crate::memory::ranking::Heat;
use crate::memory::shard::{Admission, NewEntry};
use crate::types::outcome::Cacheable;
use crate::types::time::{NEVER, Nanos, nanos};

/// The most bytes of a key or a value.
const CONTEXT: Context<'static> = Context { key: "", max_size: 1 << 30 };

/// An entry as a snapshot has it.
pub(crate) struct Portable<Bytes> {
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
pub(crate) struct Portage<'a, K, V> {
    pub(crate) identity: Identity<K>,
    pub(crate) keys: &'a dyn Codec<K>,
    pub(crate) values: &'a dyn Codec<V>,
}

/// An entry that has decoded and may still be served.
pub(crate) struct Arrival<K, V> {
    key: K,
    record: Record<V>,
    expires: Nanos,
    heat: Heat,
    tags: Vec<Tag>,
}

/// A key or a value is not of this cache's types.
pub(crate) struct Undecodable;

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

impl<K: Cacheable, V: Cacheable> Engine<K, V> {
    /// `None` unless the attribute has found the types fit.
    pub(crate) fn portage(&self) -> Option<Portage<'_, K, V>> {
        let forms = &self.config.forms;
        Some(Portage {
            identity: forms.identity?,
            keys: forms.key_codec.as_deref()?,
            values: forms.value_codec.as_deref()?,
        })
    }

    pub(crate) fn forms(&self) -> &Forms<K, V> {
        &self.config.forms
    }

    pub(crate) fn has_store(&self) -> bool {
        self.shared().is_some()
    }

    /// The entries that may still be served, hottest first, and how many more could not be
    /// encoded. Cached errors are left out.
    pub(crate) fn export(
        &self,
        portage: &Portage<'_, K, V>,
        moment: Moment,
    ) -> (Vec<Portable<Vec<u8>>>, u64) {
        let (mut entries, mut unfit) = (Vec::new(), 0);
        self.memory.for_each_ranked(|entry, rank, tags| {
            if matches!(entry.record, Record::Error(_))
                || self.memory.discard_at(entry) <= moment.now
            {
                return;
            }
            match self.encode(portage, entry) {
                Some((key, value)) => {
                    let lifetime = if value.is_some() {
                        self.lifetime_of(entry)
                    } else {
                        self.local.negative_ttl
                    };
                    let (expires, tags) = (moment.date_of(entry.header.expires()), tags.to_vec());
                    entries.push((
                        rank,
                        Portable { key, value, expires, lifetime, heat: rank.heat, tags },
                    ));
                }
                None => unfit += 1,
            }
        });
        entries.sort_by_key(|&(rank, _)| Reverse(rank));
        (entries.into_iter().map(|(_, entry)| entry).collect(), unfit)
    }

    /// A key that would come back as another is refused: that one would get its value.
    fn encode(
        &self,
        portage: &Portage<'_, K, V>,
        entry: &Entry<K, V>,
    ) -> Option<(Vec<u8>, Option<Vec<u8>>)> {
        let key = encode_verified(portage.keys, Some(portage.identity.same), &entry.key, &CONTEXT)
            .ok()?;
        let same = self.config.forms.same_value;
        let value = entry
            .record
            .value()
            .map(|value| encode_verified(portage.values, same, value, &CONTEXT));
        Some((key, value.transpose().ok()?))
    }

    /// Decodes an entry and holds it to today's options. `None` if it may no longer be served.
    pub(crate) fn receive(
        &self,
        portage: &Portage<'_, K, V>,
        entry: Portable<&[u8]>,
        moment: Moment,
    ) -> Result<Option<Arrival<K, V>>, Undecodable> {
        let key = portage.keys.decode(entry.key, &CONTEXT).map_err(|_| Undecodable)?;
        let value = entry.value.map(|value| portage.values.decode(value, &CONTEXT));
        let value = value.transpose().map_err(|_| Undecodable)?;
        let (limit, grace) = if value.is_some() {
            (self.local.ttl, self.local.grace())
        } else {
            (self.local.negative_ttl, 0)
        };
        let lifetime = entry.lifetime.min(limit);
        let own = self.config.ttl_from.as_ref().zip(value.as_ref());
        let most = own.map_or(lifetime, |(ttl_from, value)| nanos(ttl_from(value)).min(lifetime));
        let expires = match entry.expires {
            // Its age is not known.
            NEVER if most != NEVER => None,
            date => moment.time_of(date.saturating_sub(entry.lifetime - lifetime)),
        };
        let expires = expires.map(|expires| expires.min(moment.now.saturating_add(most)));
        let Some(expires) = expires.filter(|expires| expires.saturating_add(grace) > moment.now)
        else {
            return Ok(None);
        };
        let differs = lifetime != limit && self.local.reads_lifetime();
        let record =
            value.map_or(Record::Absent, |value| self.weighed(&value, differs.then_some(lifetime)));
        let mut tags = self.tags_for(&key, entry.tags.iter().map(|tag| tag.to_string()).collect());
        tags.sort_unstable();
        tags.dedup();
        Ok(Some(Arrival { key, record, expires, heat: entry.heat, tags }))
    }

    /// Stores the first arrivals that fit beside what is there, and returns how many. A key that
    /// has an entry or a load keeps it.
    pub(crate) fn restore(&self, identity: Identity<K>, arrivals: Vec<Arrival<K, V>>) -> u64 {
        let mut room = self.memory.room();
        let hashed = arrivals
            .into_iter()
            .map(|arrival| ((identity.hash)(&self.hasher, &arrival.key), arrival));
        let fits = |(hash, arrival): &(u64, Arrival<K, V>)| {
            let is_new = self
                .memory
                .read()
                .peek(*hash, |stored| (identity.same)(stored, &arrival.key))
                .is_none();
            let left = room.checked_sub(arrival.record.weight()).filter(|_| is_new);
            left.inspect(|&left| room = left).is_some()
        };
        let (chosen, mut stored) = (hashed.filter(fits).collect::<Vec<_>>(), 0);
        // Coldest first, so that they stand in the policy's queues as they did.
        for (hash, Arrival { key, record, expires, heat, tags }) in chosen.into_iter().rev() {
            let (mut shard, now) = (self.memory.lock(hash), self.now());
            let matches = |stored: &K| (identity.same)(stored, &key);
            if shard.find(hash, matches).is_none()
                && shard.extra().flights.find(hash, matches).is_none()
            {
                let new = NewEntry {
                    hash,
                    key,
                    record,
                    expires,
                    tags: &tags,
                    admission: Admission::Always,
                };
                if let Some(slot) = shard.store(new, None, now) {
                    shard.warm_to(slot, heat);
                    stored += 1;
                }
            }
        }
        stored
    }
}
