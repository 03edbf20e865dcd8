//! Tools for running a service: admin routes, snapshots and exporters.

#[cfg(feature = "admin")]
pub mod admin;
pub mod observe;
#[cfg(feature = "snapshot")]
pub mod snapshot;
