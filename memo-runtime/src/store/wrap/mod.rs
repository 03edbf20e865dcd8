//! What goes around a store.

mod audit;
mod bulkhead;
mod guard;
mod namespace;
mod retry;
mod stack;

pub(super) use audit::Audit;
pub use audit::{Change, ChangeKind};
pub(super) use bulkhead::Bulkhead;
pub(super) use guard::Guard;
pub(super) use namespace::Namespace;
pub use retry::Retry;
pub(super) use retry::Retrying;
pub(super) use stack::Stack;
