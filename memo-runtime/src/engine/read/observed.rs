//! A cache as the dependency of loads with `follow`, and as the subject of `explain`.

use crate::context::followed;
use crate::context::tags::{ANY_TAG, Removing, Tag, Undropped};
use crate::engine::read::call_observer::{CallObserver, Listeners};
use crate::engine::state::Engine;
use crate::flight::provenance::Provenance;
use crate::memory::table::Held;
use crate::rt::sync::atomic::Ordering::SeqCst;
use crate::types::erased_key::Key;
use crate::types::time::NEVER;

impl Engine {
    /// Tells the listeners that a call begins, before it reads anything. `key` gives its hash and
    /// its key, unless `when` is false.
    pub(crate) fn observer(
        &self,
        Listeners { read_set, explained }: Listeners,
        key: Option<(u64, &dyn Fn() -> Key)>,
    ) -> Option<CallObserver> {
        let Some(read_set) = read_set else {
            return explained.map(|explained| CallObserver {
                read_set: None,
                explained: Some(explained),
                store_key: None,
                needs_links: false,
            });
        };
        // An invalidation reads this after it has changed the key, so one of the two sees the other.
        if !self.is_followed.load(SeqCst) {
            self.is_followed.store(true, SeqCst);
        }
        let tier = self.store_tier().map(|attached| &attached.tier);
        let store_key = tier.zip(key).and_then(|(tier, (_, key))| Some(tier.locate(&key())?.key));
        let (own, mut tags) = match key {
            Some((hash, _)) => (self.followed_key(hash, store_key.as_deref()), Vec::new()),
            None => {
                (followed::any_key(self.address_in_memory()), vec![followed::tag(&ANY_TAG.into())])
            }
        };
        tags.extend([Tag::clone(&own), self.followed_whole()]);
        let needs_links =
            tier.zip(read_set.store.as_ref()).is_some_and(|(tier, store)| tier.identity() == store);
        read_set.begin_call(&own, tags, (!needs_links).then(|| self.name()));
        Some(CallObserver { read_set: Some((read_set, own)), explained, store_key, needs_links })
    }

    /// `None` if the entry has just been removed or replaced.
    pub(crate) fn provenance_of(&self, hash: u64, held: &Held<'_>) -> Option<Provenance> {
        let (tags, entry) = (self.memory.tags_of(hash, held)?.into_vec(), held.entry());
        let (expires, trusted_until) =
            match entry.measures().filter(|_| self.store_tier().is_some()) {
                Some(measures) => (measures.lifetime, entry.header().expires()),
                None => (entry.header().expires(), NEVER),
            };
        Some(Provenance { tags, expires, trusted_until, is_kept: true, ..Provenance::default() })
    }

    fn followed_key(&self, hash: u64, store_key: Option<&str>) -> Tag {
        store_key.map_or_else(|| followed::key(self.address_in_memory(), hash), followed::entry)
    }

    fn followed_whole(&self) -> Tag {
        match self.store_tier() {
            Some(attached) => followed::generation(attached.tier.generation_key()),
            None => followed::cache(self.address_in_memory()),
        }
    }

    /// With a store, a value that follows this cache may have come from another process.
    fn may_be_followed(&self) -> bool {
        self.is_followed.load(SeqCst)
            || self.store_tier().is_some() && self.context.tags.has_followers()
    }

    /// Removes the values that follow a key, once the key itself has been changed.
    pub(crate) fn purge_followers_of_key(
        &self,
        hash: u64,
        store_key: Option<&str>,
        removing: Removing,
    ) -> Undropped {
        if !self.may_be_followed() {
            return Undropped::default();
        }
        let tags =
            vec![self.followed_key(hash, store_key), followed::any_key(self.address_in_memory())];
        self.context.tags.purge(None, tags, removing).end()
    }

    /// Removes the values that follow any key, once the cache has been cleared.
    pub(crate) fn purge_followers(&self, removing: Removing) -> Undropped {
        if !self.may_be_followed() {
            return Undropped::default();
        }
        self.context.tags.purge(None, vec![self.followed_whole()], removing).end()
    }
}
