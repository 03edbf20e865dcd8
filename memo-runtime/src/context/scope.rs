//! Which test scope the running code is in.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::pin::pin;
use std::sync::Arc;

use crate::context::Context;
use crate::rt::sync::thread_local;
use crate::rt::type_map::TypeMap;

pub(crate) struct ScopeState {
    pub(crate) context: Arc<Context>,
    /// This scope's copy of each annotated function's cache.
    pub(crate) caches: TypeMap<usize>,
    /// Values that several sites share: the cache of a function and its handle, and the store of
    /// all the instantiations of a generic function.
    pub(crate) pairs: TypeMap<String>,
    pub(crate) bypass: bool,
}

thread_local! {
    static CURRENT: RefCell<Option<Arc<ScopeState>>> = const { RefCell::new(None) };
}

pub(crate) fn current() -> Option<Arc<ScopeState>> {
    CURRENT.try_with(|current| current.borrow().clone()).ok().flatten()
}

pub(crate) fn bypassed() -> bool {
    let bypass = |scope: &Arc<ScopeState>| scope.bypass;
    CURRENT.try_with(|current| current.borrow().as_ref().is_some_and(bypass)).unwrap_or(false)
}

/// Puts the thread back in its previous scope when dropped.
pub(crate) struct Entered {
    previous: Option<Arc<ScopeState>>,
    on_this_thread: PhantomData<*const ()>,
}

pub(crate) fn enter(scope: Option<Arc<ScopeState>>) -> Entered {
    Entered {
        previous: CURRENT.with(|current| current.replace(scope)),
        on_this_thread: PhantomData,
    }
}

impl Drop for Entered {
    fn drop(&mut self) {
        let _left = CURRENT.try_with(|current| current.replace(self.previous.take()));
    }
}

/// Polls `future` inside `scope`, on whichever thread.
pub(crate) async fn within<F: Future>(scope: Option<Arc<ScopeState>>, future: F) -> F::Output {
    let mut future = pin!(future);
    std::future::poll_fn(|cx| {
        let _entered = enter(scope.clone());
        future.as_mut().poll(cx)
    })
    .await
}
