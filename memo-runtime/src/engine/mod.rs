//! The one engine behind every front: sync and async, single and batch, attribute and builder.
//!
//! It has no type parameters, so it is compiled once. Only the plain hit knows the types of keys and
//! values. A call begins in `read`. If it is no hit, a `driver` takes it on, and asks a `request` for
//! each key whether to wait or to `load`.

pub(crate) mod driver;
#[cfg(feature = "admin")]
pub(crate) mod inspect;
pub(crate) mod invalidate;
pub(crate) mod load;
pub(crate) mod read;
pub(crate) mod request;
#[cfg(feature = "snapshot")]
pub(crate) mod restore;
pub(crate) mod state;
