//! Where records are kept: in memory, or in a store.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use crate::api::once::error::OnceError;

/// What is recorded for a key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnceState<V> {
    /// Nothing: the next call runs the body.
    Unused,
    /// The body is running.
    Running,
    /// The body succeeded with this value.
    Done(V),
    /// The body did not finish, and its effect is unknown.
    Abandoned,
}

/// What a duplicate must have in common with the first call.
#[derive(Clone)]
pub struct Arguments {
    value: Arc<dyn Any + Send + Sync>,
    same: fn(&dyn Any, &dyn Any) -> bool,
}

impl Arguments {
    pub(crate) fn new<A: PartialEq + Send + Sync + 'static>(arguments: A) -> Self {
        Self { value: Arc::new(arguments), same: |a, b| a.downcast_ref::<A>() == b.downcast_ref() }
    }

    #[cfg(feature = "store")]
    pub(super) fn get<A: 'static>(&self) -> Option<&A> {
        self.value.downcast_ref()
    }
}

impl PartialEq for Arguments {
    fn eq(&self, other: &Self) -> bool {
        (self.same)(&*self.value, &*other.value)
    }
}

pub(super) enum Begun<V> {
    Done(V),
    Run(Box<dyn Permit<V>>),
    /// Another call is running the body. Ask again when this future is ready.
    Busy(BoxFuture<'static, ()>),
}

pub(super) type Asking<'a, T> = BoxFuture<'a, Result<T, OnceError>>;

pub(super) trait Ledger<K, V>: Send + Sync {
    /// `asked` is how often this call has been told that the key is busy.
    fn begin<'a>(
        self: Arc<Self>,
        key: &'a K,
        arguments: &'a Arguments,
        asked: u32,
    ) -> Asking<'a, Begun<V>>;
    fn state<'a>(&'a self, key: &'a K) -> Asking<'a, OnceState<V>>;
    fn clear<'a>(&'a self, key: &'a K) -> Asking<'a, bool>;
}

/// The right to run a key's body. Dropped before [`Permit::start`] it frees the key, and
/// dropped after, it leaves the key abandoned.
pub(super) trait Permit<V>: Send {
    fn start(&mut self);
    /// Records a success, or frees the key after an error.
    fn end(self: Box<Self>, value: Option<V>) -> BoxFuture<'static, ()>;
}
