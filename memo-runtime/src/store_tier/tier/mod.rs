//! One cache's side of a store. It decides what the entries that it reads mean for a call.

mod age;
pub(crate) mod attachment;
mod holders;
mod peek;
mod read;
mod usable;
mod write;

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use once_cell::sync::OnceCell;

use crate::context::Context;
use crate::context::events::log::Trouble;
use crate::context::events::reporter::Reporter;
use crate::flight::takeover::TakeoverDelay;
use crate::rt::random::random;
use crate::rt::sync::lock_std;
use crate::store::combine::Combiner;
use crate::store::handle::SharedStore;
use crate::store::notice::{Event, Notice, Subscriber};
use crate::store_tier::attached::AttachedTier;
use crate::store_tier::entries::coding::Coding;
use crate::store_tier::entries::generations::generation_key;
use crate::store_tier::interface::TtlFrom;
use crate::store_tier::interface::{
    Address, Answer, Content, Found, Lease, LocalCopies, Question, Receipt, Tier,
};
use crate::store_tier::requests::Requests;
use crate::store_tier::requests::fetch::Fetched;
use crate::store_tier::requests::leases::{LEASE_TTL, Leases};
use crate::store_tier::requests::swap::Swap;
use crate::store_tier::retry_queue::RetryQueue;
use crate::store_tier::retry_queue::invalidation::Invalidation;
use crate::store_tier::tier::attachment::Attachment;
use crate::store_tier::tier::holders::Holders;
use crate::types::erased::Erased;
use crate::types::erased_key::Key;
use crate::types::error::Error;
use crate::types::freshness::Freshness;
use crate::types::stats::Stats;
use crate::types::time::{NEVER, Nanos};

/// Under a test's clock leases must not expire, because that clock jumps ahead while renewals
/// follow the system's time.
const TEST_LEASE_TTL: Duration = Duration::from_secs(365 * 86_400);

/// The options that bear on an entry in the store.
pub(crate) struct Rules {
    pub(crate) freshness: Freshness,
    pub(crate) ttl_from: Option<TtlFrom>,
    pub(crate) retry_after: Nanos,
    pub(crate) waits_for_refresh: bool,
    pub(crate) takeover: Arc<TakeoverDelay>,
    pub(crate) local_fallback: bool,
    pub(crate) follows: bool,
    /// Whether it has `tags_from`.
    pub(crate) has_late_tags: bool,
}

impl Rules {
    /// Whether its entries list what they depend on.
    fn is_linked(&self) -> bool {
        self.follows || self.has_late_tags
    }
}

pub(crate) struct StoreTier {
    requests: Arc<Requests>,
    fetches: Combiner<Question, Fetched>,
    swaps: Combiner<Swap, bool>,
    holders: Holders,
    coding: Coding,
    rules: Rules,
    local_ttl: Nanos,
    context: Arc<Context>,
    /// Marks the notices that it sends, which it need not hear.
    id: u64,
    copies: OnceCell<Weak<dyn LocalCopies>>,
    undecodable: Trouble,
    unstorable: Trouble,
    identity: Arc<str>,
    dependency_invalidations: AtomicU64,
    /// How many values stayed in memory for following a cache outside the store, and those caches.
    kept_out: Mutex<(u64, BTreeSet<String>)>,
    _attachment: Arc<Attachment>,
}

/// A reading of the monotonic clock and of the date. The date is read last, so deadlines computed
/// from it can be early but never late.
#[derive(Clone, Copy)]
struct Moment {
    now: Nanos,
    date: Nanos,
    /// How long a copy may be kept. It is counted from before the round trip.
    trusted_until: Nanos,
}

impl Moment {
    /// Converts a date to the cache's monotonic time.
    fn at(self, date: Nanos) -> Nanos {
        match date.checked_sub(self.date) {
            _ if date == NEVER => NEVER,
            Some(ahead) => self.now.saturating_add(ahead),
            None => self.now.saturating_sub(self.date - date),
        }
    }
}

impl StoreTier {
    pub(crate) fn new(
        reporter: &Arc<Reporter>,
        store: SharedStore,
        coding: Coding,
        rules: Rules,
        local_ttl: Nanos,
    ) -> Arc<Self> {
        let context = &reporter.context;
        let lease_ttl = if context.clock.is_system() { LEASE_TTL } else { TEST_LEASE_TTL };
        let (retry_queue, prefix) = (RetryQueue::of(&store, context), Arc::from(&*coding.prefix));
        retry_queue.add_cache(&prefix);
        let tier = Arc::new(Self {
            _attachment: Attachment::of(&store, context),
            identity: store.identity().into(),
            dependency_invalidations: AtomicU64::new(0),
            kept_out: Mutex::default(),
            requests: Arc::new(Requests {
                reporter: Arc::clone(reporter),
                generation_key: generation_key(&coding.prefix).into(),
                prefix,
                retry_queue,
                leases: Leases::new(store.clone(), lease_ttl),
                errors: Trouble::default(),
                store,
            }),
            fetches: Combiner::new(true),
            swaps: Combiner::new(true),
            holders: Holders::new(Arc::clone(&rules.takeover)),
            coding,
            rules,
            local_ttl,
            context: Arc::clone(context),
            id: u64::from_be_bytes(random()),
            copies: OnceCell::new(),
            undecodable: Trouble::default(),
            unstorable: Trouble::default(),
        });
        tier.requests.store.subscribe(Arc::downgrade(&tier) as Weak<Self>);
        tier
    }

    pub(crate) fn for_engine(self: &Arc<Self>) -> AttachedTier {
        AttachedTier::new(self.clone(), self.local_ttl)
    }

    pub(crate) fn stand_behind(&self, copies: Weak<dyn LocalCopies>) {
        self.copies.get_or_init(|| copies);
    }

    /// How long a copy of what is read or written from now on may be kept.
    async fn trusted_until(&self) -> Nanos {
        // Last copies have to hear of invalidations too, for as long as they are kept.
        let freshness = &self.rules.freshness;
        let kept_for = if self.rules.local_fallback {
            freshness.ttl.saturating_add(freshness.grace())
        } else {
            self.local_ttl
        };
        let is_trusted = kept_for > 0 && self.requests.store.is_trusted(kept_for).await;
        if is_trusted { self.context.clock.now().saturating_add(self.local_ttl) } else { 0 }
    }

    fn moment(&self, trusted_until: Nanos) -> Moment {
        Moment { now: self.context.clock.now(), date: self.context.clock.date(), trusted_until }
    }

    /// The date until which a local copy is fresh and not yet due for a refresh, so that it can
    /// answer calls without asking the store.
    fn plainly_fresh_until(
        &self,
        is_value: bool,
        expires: Nanos,
        lifetime: Nanos,
        date: Nanos,
    ) -> Nanos {
        let freshness = &self.rules.freshness;
        match is_value && expires != NEVER {
            // Hits on the copy do not slide the store's deadline.
            true if freshness.sliding => expires.min(date.saturating_add(lifetime / 16)),
            true => expires.saturating_sub(freshness.window(lifetime)),
            false => expires,
        }
    }

    fn warn(&self, trouble: &Trouble, what: &str, reason: impl Display) {
        self.requests.reporter.warn(trouble, None, what, &reason);
    }
}

/// Converts a lifetime to the `ttl` that a store takes, where `None` means no expiry.
pub(crate) fn ttl_of(nanos: Nanos) -> Option<Duration> {
    (nanos != NEVER).then(|| Duration::from_nanos(nanos))
}

impl Tier for StoreTier {
    fn locate(&self, key: &Key) -> Option<Address> {
        let store_key = (self.coding.key_of)(&self.coding.prefix, key.value.as_ref())
            .inspect_err(|error| self.warn(&self.unstorable, "a key is kept in memory only", error))
            .ok()?;
        let proof = self.coding.prove.map(|prove| prove(key)).unwrap_or_default();
        Some(Address { key: store_key.as_str().into(), proof, tags: Vec::new() })
    }

    fn fetch<'a>(&'a self, questions: &'a [Question]) -> BoxFuture<'a, Vec<Answer>> {
        Box::pin(self.read(questions))
    }

    fn write_back<'a>(
        &'a self,
        outcomes: Vec<(Lease, Option<Content<'a>>)>,
    ) -> BoxFuture<'a, Vec<Receipt>> {
        Box::pin(self.write(outcomes))
    }

    fn get<'a>(
        &'a self,
        address: &'a Address,
        as_fallback: bool,
    ) -> BoxFuture<'a, Result<Option<Found<Option<Erased>>>, Error>> {
        Box::pin(self.peek(address, as_fallback))
    }

    fn give_up(&self, key: &str) {
        self.holders.give_up(key);
    }

    #[cfg(feature = "admin")]
    fn glimpse<'a>(
        &'a self,
        address: &'a Address,
    ) -> BoxFuture<'a, Result<Option<crate::store_tier::interface::Glimpse>, Error>> {
        Box::pin(self.inspect(address))
    }

    fn set<'a>(
        &'a self,
        address: &'a Address,
        content: Option<Content<'a>>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.overwrite(address, content))
    }

    fn identity(&self) -> &Arc<str> {
        &self.identity
    }

    fn generation_key(&self) -> &str {
        &self.requests.generation_key
    }

    fn kept_out_by(&self, inner: &str) {
        let mut kept_out = lock_std(&self.kept_out);
        kept_out.0 += 1;
        if kept_out.1.insert(inner.to_owned()) {
            drop(kept_out);
            let outer = &self.requests.reporter.name;
            tracing::warn!(target: "memo_runtime", cache = outer, "`{outer}` follows `{inner}`, which is not in the same store, so its values are kept in memory only; give both the same `store`");
        }
    }

    fn invalidate_all(&self) -> BoxFuture<'_, Result<(), Error>> {
        let what = Invalidation::Cache(Arc::clone(&self.requests.prefix));
        Box::pin(self.fulfil(self.requests.retry_queue.begin(what)))
    }

    #[cfg(feature = "admin")]
    fn store_name(&self) -> String {
        self.requests.store.name()
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.breaker = self.requests.store.breaker();
        stats.store_errors = self.requests.errors.count();
        stats.unreplayed_invalidations = self.requests.retry_queue.count(&self.coding.prefix);
        stats.undecodable = self.undecodable.count();
        stats.unstorable = self.unstorable.count() + lock_std(&self.kept_out).0;
        stats.dependency_invalidations += self.dependency_invalidations.load(Relaxed);
    }
}

impl Subscriber for StoreTier {
    fn on(&self, event: &Event<'_>) {
        let Some(copies) = self.copies.get().and_then(Weak::upgrade) else { return };
        match self.requests.store.notice_in(event, self.id) {
            Some(Notice::Entry(key)) if key.starts_with(&self.coding.prefix) => {
                copies.drop_copy(key)
            }
            Some(Notice::Cache(prefix)) if prefix == self.coding.prefix => copies.drop_copies(),
            Some(Notice::Everything) if matches!(event, Event::Gap) => copies.distrust_copies(),
            Some(Notice::Everything) => copies.drop_copies(),
            _ => {}
        }
    }
}
