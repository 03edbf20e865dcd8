//! Sends a cache's requests to its store. Nothing here depends on the key and value types.

pub(super) mod fetch;
pub(super) mod leases;
pub(super) mod set;
pub(super) mod swap;
pub(super) mod verify;

use std::sync::Arc;

use crate::context::events::event::EventKind;
use crate::context::events::log::Trouble;
use crate::context::events::reporter::Reporter;
use crate::store::handle::SharedStore;
use crate::store::op::{Op, Reply};
use crate::store_tier::entries::generations::tag_key;
use crate::store_tier::entries::invalidation_log;
use crate::store_tier::interface::{Address, Question};
use crate::store_tier::requests::leases::Leases;
use crate::store_tier::retry_queue::invalidation::Invalidation;
use crate::store_tier::retry_queue::{PendingInvalidation, RetryQueue};
use crate::types::error::Error;

pub(crate) struct Requests {
    pub(crate) store: SharedStore,
    pub(crate) reporter: Arc<Reporter>,
    /// The key of the generation that `invalidate_all` deletes.
    pub(crate) generation_key: Arc<str>,
    pub(crate) prefix: Arc<str>,
    pub(crate) retry_queue: Arc<RetryQueue>,
    pub(crate) leases: Arc<Leases>,
    pub(crate) errors: Trouble,
}

impl Requests {
    /// Runs the operations, and counts and reports a failure.
    pub(crate) async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.store.execute(ops).await.inspect_err(|error| self.failed(error))
    }

    /// [`Requests::execute`] through [`SharedStore::take_leases`].
    pub(crate) async fn take_leases(&self, ops: &[Op], leases: usize) -> Result<Vec<Reply>, Error> {
        self.store.take_leases(ops, leases).await.inspect_err(|error| self.failed(error))
    }

    /// Begins to delete or replace the entry with this key.
    pub(crate) fn begin_change(&self, key: &Arc<str>) -> PendingInvalidation {
        self.retry_queue
            .begin(Invalidation::Entry { prefix: Arc::clone(&self.prefix), key: Arc::clone(key) })
    }

    /// The keys of an entry and of its generations.
    fn keys_of(&self, address: &Address) -> impl Iterator<Item = Arc<str>> {
        let tags = address.tags.iter().map(|tag| tag_key(tag).into());
        [&address.key, &self.generation_key].map(Arc::clone).into_iter().chain(tags)
    }

    /// Whether an invalidation of this entry has yet to reach the store.
    pub(crate) fn is_queued(&self, address: &Address) -> bool {
        !self.retry_queue.is_empty() && self.retry_queue.covers(self.keys_of(address))
    }

    /// Tries the invalidations that are queued for these entries, so that a call need not wait for
    /// their replay to use the store again.
    pub(crate) async fn catch_up(&self, questions: &[Question]) {
        let (keys, version) = self
            .retry_queue
            .to_delete(questions.iter().flat_map(|question| self.keys_of(&question.address)));
        if !keys.is_empty()
            && invalidation_log::delete(&self.store, keys.clone())
                .await
                .inspect_err(|error| self.failed(error))
                .is_ok()
        {
            self.retry_queue.deleted(&keys, version);
        }
    }

    pub(crate) fn failed(&self, error: &Error) {
        self.reporter.warn(&self.errors, None, "a request to the store failed", error);
        self.reporter.report(None, EventKind::StoreError(error));
    }
}
