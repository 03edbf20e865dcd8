//! Errors, outcomes, keys, statistics and the rules of freshness. This is the lowest layer.

pub(crate) mod batched;
pub(crate) mod cached;
pub(crate) mod erased;
pub(crate) mod erased_key;
pub(crate) mod error;
pub(crate) mod error_rules;
pub(crate) mod explanation;
pub(crate) mod freshness;
pub(crate) mod key;
pub(crate) mod link;
pub(crate) mod outcome;
pub(crate) mod paths;
pub(crate) mod removal;
pub(crate) mod stats;
pub(crate) mod time;
