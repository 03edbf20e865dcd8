//! Sends a cache's requests to its store. Nothing here depends on the key and value types.

use std::sync::Arc;

use crate::context::events::event::EventKind;
use crate::context::events::log::Trouble;
use crate::context::events::reporter::Reporter;
use crate::engine::store_tier::interface::{Address, Question};
use crate::store::handle::SharedStore;
use crate::store::op::{Op, Reply};
use crate::store_tier::invalidation::Invalidation;
use crate::store_tier::leases::Leases;
use crate::store_tier::marks;
use crate::store_tier::retry_queue::{PendingInvalidation, RetryQueue};
use crate::store_tier::tokens::tag_key;
use crate::types::error::Error;

pub(super) struct Requests {
    pub(super) store: SharedStore,
    pub(super) reporter: Arc<Reporter>,
    /// The key of the token that `invalidate_all` deletes.
    pub(super) generation_key: Arc<str>,
    pub(super) prefix: Arc<str>,
    pub(super) retry_queue: Arc<RetryQueue>,
    pub(super) leases: Arc<Leases>,
    pub(super) errors: Trouble,
}

impl Requests {
    /// Runs the operations, and counts and reports a failure.
    pub(super) async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.store.execute(ops).await.inspect_err(|error| self.failed(error))
    }

    /// [`Requests::execute`] through [`SharedStore::take_leases`].
    pub(super) async fn take_leases(&self, ops: &[Op], leases: usize) -> Result<Vec<Reply>, Error> {
        self.store.take_leases(ops, leases).await.inspect_err(|error| self.failed(error))
    }

    /// Begins to delete or replace the entry with this key.
    pub(super) fn begin_change(&self, key: &Arc<str>) -> PendingInvalidation {
        self.retry_queue
            .begin(Invalidation::Entry { prefix: Arc::clone(&self.prefix), key: Arc::clone(key) })
    }

    /// The keys of an entry and of its tokens.
    fn keys_of(&self, address: &Address) -> impl Iterator<Item = Arc<str>> {
        let tags = address.tags.iter().map(|tag| tag_key(tag).into());
        [&address.key, &self.generation_key].map(Arc::clone).into_iter().chain(tags)
    }

    /// Whether an invalidation of this entry has yet to reach the store.
    pub(super) fn is_queued(&self, address: &Address) -> bool {
        !self.retry_queue.is_empty() && self.retry_queue.covers(self.keys_of(address))
    }

    /// Tries the invalidations that are queued for these entries, so that a call need not wait for
    /// their replay to use the store again.
    pub(super) async fn catch_up(&self, questions: &[Question]) {
        let (keys, version) = self
            .retry_queue
            .to_delete(questions.iter().flat_map(|question| self.keys_of(&question.address)));
        if !keys.is_empty()
            && marks::delete(&self.store, keys.clone())
                .await
                .inspect_err(|error| self.failed(error))
                .is_ok()
        {
            self.retry_queue.deleted(&keys, version);
        }
    }

    pub(super) fn failed(&self, error: &Error) {
        self.reporter.warn(&self.errors, None, "a request to the store failed", error);
        self.reporter.report(None, EventKind::StoreError(error));
    }
}
