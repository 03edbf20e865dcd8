//! What the engine asks of the store tier.
//!
//! Times are those of the cache's own clock.

#![cfg_attr(not(feature = "store"), allow(dead_code, reason = "only a tier makes these"))]

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use crate::context::tags::Tag;
use crate::rt::liveness::Liveness;
use crate::types::erased::{Erased, ErasedRef};
use crate::types::erased_key::{Key, Proof};
use crate::types::error::Error;
use crate::types::link::{Link, Links};
use crate::types::time::Nanos;

/// The option `ttl_from`.
pub(crate) type TtlFrom = Arc<dyn Fn(ErasedRef<'_>) -> Duration + Send + Sync>;

/// An entry as the store knows it.
#[derive(Clone)]
pub(crate) struct Address {
    pub(crate) key: Tag,
    pub(crate) proof: Proof,
    pub(crate) tags: Vec<Tag>,
}

#[derive(Clone)]
pub(crate) struct Question {
    pub(crate) address: Address,
    /// Whether the caller can return `None`.
    pub(crate) optional: bool,
    /// Whether it is to load whatever is there.
    pub(crate) forced: bool,
    /// Whether a caller that needed the value has stopped waiting for this call.
    pub(crate) is_given_up: bool,
    /// Whether it has just taken over from a load of this process, which may hold the lease.
    pub(crate) takes_over: bool,
    /// A lease is not renewed while this is parked.
    pub(crate) liveness: Option<Arc<Liveness>>,
    /// Whether the outcome is to come with its links, since a load that follows it needs them.
    pub(crate) wants_links: bool,
}

/// A value from the store.
#[derive(Clone)]
pub(crate) struct Found<V> {
    pub(crate) value: V,
    pub(crate) stale: bool,
    pub(crate) expires: Nanos,
    /// When it may no longer be served in any way.
    pub(crate) dies: Nanos,
    /// How long a local copy of it may be kept.
    pub(crate) keep_until: Nanos,
    /// If they were asked for, or the cache has `follow`. The first is to the entry itself.
    pub(crate) links: Option<Links>,
}

impl<V> Found<V> {
    pub(crate) fn map<W>(self, map: impl FnOnce(V) -> W) -> Found<W> {
        let Self { value, stale, expires, dies, keep_until, links } = self;
        Found { value: map(value), stale, expires, dies, keep_until, links }
    }
}

impl<V> Found<Option<V>> {
    /// `None` for "not found".
    pub(crate) fn with_value(mut self) -> Option<Found<V>> {
        let value = self.value.take()?;
        Some(self.map(|_| value))
    }
}

pub(crate) enum Answer {
    Hit(Found<Option<Erased>>),
    /// Serve this, and refresh it.
    Refresh(Lease, Found<Erased>),
    /// Load, and if that fails, serve this.
    Load(Lease, Option<Found<Erased>>),
    /// Ask again: the holder of this lease is loading, or the entry has just changed. With
    /// `wait_for_refresh`, there may be a stale value.
    Busy(Option<u128>, Option<Found<Erased>>),
    /// The store failed.
    Unknown,
}

/// An outcome for the store. Where there is none, the entry goes.
#[derive(Clone, Copy)]
pub(crate) struct Content<'a> {
    /// `None` for "not found".
    pub(crate) value: Option<ErasedRef<'a>>,
    pub(crate) lifetime: Nanos,
    /// The tags of `tags_from`.
    pub(crate) late_tags: &'a [Tag],
    /// What it follows.
    pub(crate) links: &'a [Link],
}

/// What became of an outcome, and if they were asked for, the links to its entry and its generations.
pub(crate) type Receipt = (Written, Option<Links>);

pub(crate) enum Written {
    /// A local copy may be kept until then.
    Stored(Nanos),
    /// The lease no longer stood.
    Overtaken,
    /// The store has nothing of it.
    Unshared,
}

/// An entry in the store, as an operator sees it.
#[cfg(feature = "admin")]
pub(crate) struct Glimpse {
    pub(crate) value: Option<Erased>,
    pub(crate) expires: Nanos,
    /// Whether it has just the generations of the address. If not, it was invalidated or has more tags.
    pub(crate) is_verified: bool,
    pub(crate) links: Vec<Link>,
}

pub(crate) trait Tier: Send + Sync {
    /// The key's address without its tags, unless the key cannot be serialized.
    fn locate(&self, key: &Key) -> Option<Address>;
    /// Reads entries, and takes the leases of those that need a load.
    fn fetch<'a>(&'a self, questions: &'a [Question]) -> BoxFuture<'a, Vec<Answer>>;
    /// Writes the outcomes whose leases still stand.
    fn write_back<'a>(
        &'a self,
        outcomes: Vec<(Lease, Option<Content<'a>>)>,
    ) -> BoxFuture<'a, Vec<Receipt>>;
    /// What a call would get without loading, or with `as_fallback` after its load had failed.
    fn get<'a>(
        &'a self,
        address: &'a Address,
        as_fallback: bool,
    ) -> BoxFuture<'a, Result<Option<Found<Option<Erased>>>, Error>>;
    /// Notes that a caller has stopped waiting for the holder of this key's lease.
    fn give_up(&self, key: &str);
    /// The entry, unless it is too old or its cache's generation is gone. Writes nothing.
    #[cfg(feature = "admin")]
    fn glimpse<'a>(&'a self, address: &'a Address)
    -> BoxFuture<'a, Result<Option<Glimpse>, Error>>;
    /// Replaces or removes an entry, for every process.
    fn set<'a>(
        &'a self,
        address: &'a Address,
        content: Option<Content<'a>>,
    ) -> BoxFuture<'a, Result<(), Error>>;
    /// The same for all tiers that can follow each other, and for no others.
    fn identity(&self) -> &Arc<str>;
    /// The key of the generation of the whole cache.
    fn generation_key(&self) -> &str;
    /// Counts a value that stays in memory because it follows this cache, which is not in the store.
    fn kept_out_by(&self, inner: &str);
    fn invalidate_all(&self) -> BoxFuture<'_, Result<(), Error>>;
    /// What operators know its store as.
    #[cfg(feature = "admin")]
    fn store_name(&self) -> String;
    /// Fills in the figures that it keeps.
    fn add_stats(&self, stats: &mut crate::types::stats::Stats);
}

/// What a tier can do to the memory in front of it.
pub(crate) trait LocalCopies: Send + Sync {
    fn drop_copy(&self, store_key: &str);
    fn drop_copies(&self);
    /// Notices may have been missed, so no copy may be served except as a last resort.
    fn distrust_copies(&self);
}

/// How a lease ends, other than by a write.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    /// Someone else may load at once.
    Cancelled,
    /// While the old value can be served, nobody loads for `retry_after`.
    Failed,
    /// The old value is wrong too.
    Gone,
}

pub(crate) trait Lessor: Send + Sync {
    /// Does nothing to a lease that has ended. It does not wait for the store.
    fn end(&self, lease: u64, ending: Ending);
    fn set_renewed(&self, lease: u64, is_renewed: bool);
    fn follow(&self, lease: u64, liveness: &Arc<Liveness>);
    fn links(&self, lease: u64) -> Option<Links>;
}

/// The right to write one entry. It is renewed until it is dropped.
pub(crate) struct Lease {
    pub(crate) id: u64,
    pub(crate) lessor: Arc<dyn Lessor>,
    /// Whether the store has another load's lease in its place, which has had to give way.
    pub(crate) is_borrowed: bool,
}

impl Lease {
    /// A refresh that is queued may never start, so until it does its lease may lapse.
    pub(crate) fn set_renewed(&self, is_renewed: bool) {
        self.lessor.set_renewed(self.id, is_renewed);
    }

    /// Has it renewed only while this is not parked.
    pub(crate) fn follow(&self, liveness: &Arc<Liveness>) {
        self.lessor.follow(self.id, liveness);
    }

    /// If they were asked for, the links for an outcome that is not going to be written.
    pub(crate) fn links(&self) -> Option<Links> {
        self.lessor.links(self.id)
    }

    pub(crate) fn end(self, ending: Ending) {
        self.lessor.end(self.id, ending);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.lessor.end(self.id, Ending::Cancelled);
    }
}
