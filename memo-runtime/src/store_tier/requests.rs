//! Sends a cache's requests to its store. Nothing here depends on the key and value types.

use std::sync::Arc;

use crate::context::events::event::EventKind;
use crate::context::events::log::Trouble;
use crate::context::events::reporter::Reporter;
use crate::store::handle::SharedStore;
use crate::store::op::{Op, Reply};
use crate::store_tier::leases::Leases;
use crate::types::error::Error;

pub(super) struct Requests {
    pub(super) store: SharedStore,
    pub(super) reporter: Arc<Reporter>,
    /// The key of the token that `invalidate_all` deletes.
    pub(super) generation_key: Arc<str>,
    pub(super) leases: Arc<Leases>,
    pub(super) errors: Trouble,
}

impl Requests {
    /// Runs the operations, and counts and reports a failure.
    pub(super) async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.store.execute(ops).await.inspect_err(|error| self.failed(error))
    }

    pub(super) fn failed(&self, error: &Error) {
        self.reporter.warn(&self.errors, None, "a request to the store failed", error);
        self.reporter.report(None, EventKind::StoreError(error));
    }
}
