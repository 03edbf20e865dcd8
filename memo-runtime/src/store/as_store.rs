//! What the `store` option accepts.

use crate::store::handle::SharedStore;
use crate::types::error::Error;

/// A [`SharedStore`], a reference or a `LazyLock` of one, or what `store::open` returns.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a store",
    label = "expected a `SharedStore`",
    note = "make one with `memo_runtime::store::open(url)`, or from your own `Store` with `SharedStore::new`"
)]
pub trait AsStore {
    /// A clone of the store.
    ///
    /// # Errors
    ///
    /// That of opening it.
    fn to_store(&self) -> Result<SharedStore, Error>;
}

impl AsStore for SharedStore {
    fn to_store(&self) -> Result<SharedStore, Error> {
        Ok(self.clone())
    }
}

impl AsStore for Result<SharedStore, Error> {
    fn to_store(&self) -> Result<SharedStore, Error> {
        self.clone()
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore> AsStore for &S {
    fn to_store(&self) -> Result<SharedStore, Error> {
        S::to_store(self)
    }
}

#[diagnostic::do_not_recommend]
impl<S: AsStore, F: FnOnce() -> S> AsStore for std::sync::LazyLock<S, F> {
    fn to_store(&self) -> Result<SharedStore, Error> {
        S::to_store(self)
    }
}
