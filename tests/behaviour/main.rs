//! Behaviour through the public API. One binary, so that it is linked once.

mod batch;
mod builder;
mod callbacks;
mod eviction;
mod expiry;
mod explain;
#[path = "stores/fallback.rs"]
mod fallback;
mod follow;
mod freeing;
mod fronts;
mod gather;
mod hung;
mod invalidation;
mod keys;
mod limits;
mod model;
mod once;
mod operations;
mod origin;
mod outcomes;
mod recursion;
mod refresh;
mod removal;
mod runtimes;
mod scopes;
mod shapes;
mod single_flight;
mod stale;
mod steering;
mod stores;
mod support;
mod warm_up;
mod weights;
mod writer_futures;
mod writers;
