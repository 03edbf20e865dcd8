//! The shared tier: a cache's entries in a store, with one load for each key across processes.

mod attachment;
mod envelope;
mod leases;
mod read;
mod tokens;
mod write;

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;

use self::attachment::Attachment;
pub use self::attachment::StoreSite;
pub(crate) use self::attachment::invalidate_tag;
pub(crate) use self::envelope::{seal, unseal};
use self::leases::{LEASE_TTL, Leases};
use crate::clock::{self, MILLISECOND, NEVER, Nanos};
use crate::codec::{Codec, CodecError, Context};
use crate::engine::Shared;
use crate::engine::tier::{
    Address, Answer, Content, Lease, LocalCopies, Published, Question, Tier,
};
use crate::freshness::Freshness;
use crate::realm::Realm;
use crate::store::{Event, HEAD, Notice, Op, Reply, SharedStore, Subscriber, random};
use crate::tags::Tag;
use crate::{Cacheable, Error, QueryKey, Stats};

/// A cache logs each kind of trouble at most this often.
const WARNING_PERIOD: Nanos = 10_000 * MILLISECOND;

/// A test's clock jumps, and renewals keep the system's time.
const TEST_LEASE_TTL: Duration = Duration::from_secs(365 * 86_400);

/// How keys and values become the store's.
pub(crate) struct Coding<K, V> {
    pub(crate) prefix: String,
    pub(crate) key_of: fn(&str, &K) -> Result<QueryKey, CodecError>,
    pub(crate) codec: Box<dyn Codec<V>>,
    pub(crate) same: Option<fn(&V, &V) -> bool>,
}

impl<K, V: 'static> Coding<K, V> {
    /// Fails unless the value would come back the same.
    pub(crate) fn encode(&self, value: &V, context: &Context<'_>) -> Result<Vec<u8>, CodecError> {
        let bytes = self.codec.encode(value, context)?;
        // A wrapper may add a few bytes to a value that is at the limit.
        context.check_size(bytes.len().saturating_sub(HEAD))?;
        // A value with a NaN in it is not even equal to itself.
        match self.same.filter(|same| same(value, value)) {
            Some(same)
                if !self
                    .codec
                    .decode(&bytes, context)
                    .is_ok_and(|decoded| same(value, &decoded)) =>
            {
                Err(CodecError::changed())
            }
            _ => Ok(bytes),
        }
    }
}

/// The options that bear on an entry in the store.
pub(crate) struct Rules {
    pub(crate) freshness: Freshness,
    pub(crate) retry_after: Nanos,
    pub(crate) waits_for_refresh: bool,
}

pub(crate) struct SharedTier<K, V> {
    name: String,
    store: SharedStore,
    coding: Coding<K, V>,
    rules: Rules,
    local_ttl: Nanos,
    realm: Arc<Realm>,
    /// The key of the token that `invalidate_all` deletes.
    generation_key: Arc<str>,
    leases: Arc<Leases>,
    /// Marks the notices that it sends, which it need not hear.
    id: u64,
    copies: OnceLock<Weak<dyn LocalCopies>>,
    errors: Trouble,
    undecodable: Trouble,
    unstorable: Trouble,
    _attachment: Arc<Attachment>,
}

#[derive(Default)]
struct Trouble {
    count: AtomicU64,
    quiet_until: AtomicU64,
}

/// A moment on both clocks, taken before a round trip so that what is derived from it errs early.
#[derive(Clone, Copy)]
struct Moment {
    now: Nanos,
    date: Nanos,
    /// How long a copy of what is read or written from now on may be kept.
    trusted_until: Nanos,
}

impl Moment {
    /// The cache's own time at a date.
    fn at(self, date: Nanos) -> Nanos {
        if date == NEVER { NEVER } else { self.now.saturating_add(date.saturating_sub(self.date)) }
    }
}

impl<K: Cacheable, V: Cacheable> SharedTier<K, V> {
    pub(crate) fn new(
        name: &str,
        store: SharedStore,
        coding: Coding<K, V>,
        rules: Rules,
        local_ttl: Nanos,
        realm: &Arc<Realm>,
    ) -> Arc<Self> {
        let tier = Arc::new(Self {
            name: name.to_owned(),
            generation_key: [&coding.prefix, "all"].concat().into(),
            leases: Leases::new(
                store.clone(),
                if realm.clock.is_system() { LEASE_TTL } else { TEST_LEASE_TTL },
            ),
            _attachment: Attachment::of(&store, realm),
            store,
            coding,
            rules,
            local_ttl,
            realm: Arc::clone(realm),
            id: u64::from_be_bytes(random()),
            copies: OnceLock::new(),
            errors: Trouble::default(),
            undecodable: Trouble::default(),
            unstorable: Trouble::default(),
        });
        tier.store.subscribe(Arc::downgrade(&tier) as Weak<Self>);
        tier
    }

    pub(crate) fn for_engine(self: &Arc<Self>) -> Shared<K, V> {
        Shared { tier: self.clone(), local_ttl: self.local_ttl, counts: Default::default() }
    }

    pub(crate) fn stand_behind(&self, copies: Weak<dyn LocalCopies>) {
        self.copies.get_or_init(|| copies);
    }

    async fn moment(&self) -> Moment {
        let is_trusted = self.local_ttl > 0 && self.store.is_trusted().await;
        let (now, date) = (self.realm.clock.now(), self.realm.clock.date());
        Moment {
            now,
            date,
            trusted_until: if is_trusted { now.saturating_add(self.local_ttl) } else { 0 },
        }
    }

    /// The date until which a local copy can answer calls with no decision to make.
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

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.store.execute(ops).await.inspect_err(|error| self.store_failed(error))
    }

    fn store_failed(&self, error: &Error) {
        self.warn(&self.errors, "a request to the store failed", error);
    }

    fn warn(&self, trouble: &Trouble, what: &str, reason: impl Display) {
        let (count, now) = (trouble.count.fetch_add(1, Relaxed) + 1, clock::exact());
        if trouble
            .quiet_until
            .fetch_update(Relaxed, Relaxed, |until| (until <= now).then_some(now + WARNING_PERIOD))
            .is_ok()
        {
            tracing::warn!(cache = self.name, %reason, count, "{what}");
        }
    }
}

/// A store's `ttl`.
pub(crate) fn ttl_of(nanos: Nanos) -> Option<Duration> {
    (nanos != NEVER).then(|| Duration::from_nanos(nanos))
}

impl<K: Cacheable, V: Cacheable> Tier<K, V> for SharedTier<K, V> {
    fn locate(&self, key: &K) -> Option<Tag> {
        let key = (self.coding.key_of)(&self.coding.prefix, key);
        key.map(|key| key.as_str().into())
            .inspect_err(|error| self.warn(&self.unstorable, "a key is kept in memory only", error))
            .ok()
    }

    fn consult<'a>(&'a self, questions: &'a [Question]) -> BoxFuture<'a, Vec<Answer<V>>> {
        Box::pin(self.read(questions))
    }

    fn publish<'a>(
        &'a self,
        outcomes: Vec<(Lease, Content<'a, V>)>,
    ) -> BoxFuture<'a, Vec<Published>> {
        Box::pin(self.write(outcomes))
    }

    fn get<'a>(&'a self, address: &'a Address) -> BoxFuture<'a, Option<Option<V>>> {
        Box::pin(self.peek(address))
    }

    fn set<'a>(
        &'a self,
        address: &'a Address,
        content: Content<'a, V>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(self.overwrite(address, content))
    }

    fn invalidate_all(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async {
            self.execute(&[Op::delete(&*self.generation_key)]).await?;
            self.announce(Notice::Cache(&self.coding.prefix)).await
        })
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.store_errors = self.errors.count.load(Relaxed);
        stats.undecodable = self.undecodable.count.load(Relaxed);
        stats.unstorable = self.unstorable.count.load(Relaxed);
    }
}

impl<K: Cacheable, V: Cacheable> Subscriber for SharedTier<K, V> {
    fn on(&self, event: &Event<'_>) {
        let Some(copies) = self.copies.get().and_then(Weak::upgrade) else { return };
        match self.store.notice_in(event, self.id) {
            Some(Notice::Entry(key)) if key.starts_with(&self.coding.prefix) => {
                copies.drop_copy(key)
            }
            Some(Notice::Cache(prefix)) if prefix == self.coding.prefix => copies.drop_copies(),
            Some(Notice::Everything) => copies.drop_copies(),
            _ => {}
        }
    }
}
