//! The stores that a context's tags reach, and the notices about tags that come from them.

use std::any::TypeId;
use std::sync::{Arc, Weak};

use futures_util::future::join_all;

use crate::codec::query_key::QueryKey;
use crate::context::Context;
use crate::context::followed;
use crate::context::tags::{Removing, Running, Tag};
use crate::rt::random::random;
use crate::rt::type_map::TypeMap;
use crate::rt::weak_list::WeakList;
use crate::store::as_store::AsStore;
use crate::store::handle::SharedStore;
use crate::store::notice::{Event, Notice, Subscriber};
use crate::store_tier::entries::generations::{generation_key, tag_key};
use crate::store_tier::retry_queue::RetryQueue;
use crate::store_tier::retry_queue::invalidation::Invalidation;
use crate::types::error::Error;

/// A store that caches of one context use. It lasts as long as they do.
pub(crate) struct Attachment {
    store: SharedStore,
    context: Arc<Context>,
    retry_queue: Arc<RetryQueue>,
    id: u64,
}

static ATTACHMENTS: WeakList<Attachment> = WeakList::new();

impl Attachment {
    pub(crate) fn of(store: &SharedStore, context: &Arc<Context>) -> Arc<Self> {
        let is_own =
            |other: &&Arc<Self>| Arc::ptr_eq(&other.context, context) && other.store.is_same(store);
        let new = || {
            let new = Arc::new(Self {
                store: store.clone(),
                context: Arc::clone(context),
                retry_queue: RetryQueue::of(store, context),
                id: u64::from_be_bytes(random()),
            });
            store.subscribe(Arc::downgrade(&new) as Weak<Self>);
            new
        };
        ATTACHMENTS.find_or_add(|all| all.iter().find(is_own).cloned().unwrap_or_else(new))
    }
}

impl Subscriber for Attachment {
    fn on(&self, event: &Event<'_>) {
        let tags = &self.context.tags;
        // A value may follow a cache that this process has never used, and so has no subscriber for.
        let followed = match self.store.notice_in(event, self.id) {
            Some(Notice::Tag(tag)) => {
                return drop(purge(&self.context, tag.into(), Removing::Promptly));
            }
            Some(Notice::Entry(key)) if tags.has_followers() => followed::entry(key),
            Some(Notice::Cache(prefix)) if tags.has_followers() => {
                followed::generation(&generation_key(prefix))
            }
            _ => return,
        };
        tags.purge(None, vec![followed], Removing::Promptly);
    }
}

/// Removes from memory what has a tag, or follows something that has.
fn purge(context: &Context, tag: Tag, removing: Removing) -> Running<'_> {
    let mut followers = followed::of_invalidated(&tag);
    // A copy from a store knows the tags of its dependencies only by their generations.
    followers.push(followed::generation(&tag_key(&tag)));
    context.tags.purge(Some(tag), followers, removing)
}

/// The `store` of an annotated function that has tags. The linker collects these, so that
/// `invalidate_tag` reaches the store of a function that has never been called.
pub struct StoreSite {
    /// Where the function is, and the expression.
    pub id: &'static str,
    /// Evaluates it.
    pub evaluate: fn() -> Result<SharedStore, Error>,
}

inventory::collect!(StoreSite);

impl AsStore for StoreSite {
    /// Evaluates the `store` expression, once in each process or test scope.
    fn to_store(&self) -> Result<SharedStore, Error> {
        static EVALUATED: TypeMap<String> = TypeMap::new();
        let once = |map: &TypeMap<String>| {
            map.get_or_init(self.id.to_owned(), TypeId::of::<Self>(), self.evaluate)
        };
        #[cfg(any(test, feature = "test-util"))]
        if let Some(scope) = crate::context::scope::current() {
            return once(&scope.pairs);
        }
        once(&EVALUATED)
    }
}

/// Purges memory, tries every store, and returns the first error.
pub(crate) async fn invalidate_tag(context: &Arc<Context>, tag: Tag) -> Result<(), Error> {
    let purge = purge(context, Tag::clone(&tag), Removing::Thoroughly);
    let declared: Vec<_> = inventory::iter::<StoreSite>()
        .map(|site| Ok(Attachment::of(&site.to_store()?, context)))
        .collect();
    let attachments: Vec<_> =
        ATTACHMENTS.alive().filter(|own| Arc::ptr_eq(&own.context, context)).collect();
    let results = join_all(
        attachments
            .iter()
            .map(|own| own.retry_queue.begin(Invalidation::Tag(Tag::clone(&tag))).fulfil(own.id)),
    )
    .await;
    purge.end().wait().await;
    results.into_iter().chain(declared.into_iter().map(|opened| opened.map(drop))).collect()
}

impl SharedStore {
    /// Invalidates a tag in this store, for every process: for a program that has none of the
    /// functions. [`invalidate_tag`](crate::invalidate_tag) finds the stores by itself.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time.
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        self.invalidate(Invalidation::Tag(tag.into())).await
    }

    /// Invalidates every key of the cache with this name and version, for every process: for a
    /// program that does not have the function. Without `version`, a cache's version is empty.
    ///
    /// # Errors
    ///
    /// If the store fails or does not answer in time.
    pub async fn invalidate_cache(&self, name: &str, version: &str) -> Result<(), Error> {
        self.invalidate(Invalidation::Cache(QueryKey::prefix(name, version).into())).await
    }

    async fn invalidate(&self, what: Invalidation) -> Result<(), Error> {
        RetryQueue::of(self, &Context::current()).begin(what).fulfil(0).await
    }
}
