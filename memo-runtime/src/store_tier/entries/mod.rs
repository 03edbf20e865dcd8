//! What the tier keeps in a store: entries, and what tells whether they are still valid.

pub(crate) mod coding;
pub(super) mod draft;
pub(crate) mod envelope;
pub(crate) mod generations;
pub(super) mod invalidation_log;
pub(crate) mod links;
