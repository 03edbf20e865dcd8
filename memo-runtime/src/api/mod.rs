//! What users call: caches, handles, `once`, warm-up, invalidation by tag and shutdown.

pub(crate) mod batch;
pub(crate) mod cache;
pub(crate) mod call;
pub(crate) mod explain;
pub(crate) mod forced;
pub(crate) mod handle;
pub(crate) mod invalidate;
pub(crate) mod invalidates;
pub(crate) mod once;
pub mod registry;
pub(crate) mod shutdown;
pub(crate) mod steering;
#[cfg(any(test, feature = "test-util"))]
pub mod test_util;
pub(crate) mod warm_up;
