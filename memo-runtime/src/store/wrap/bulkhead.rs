//! A limit on the requests that run at once.

use tokio::sync::Semaphore;

use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::types::error::{Error, ErrorKind};

struct Bulkhead {
    inner: SharedStore,
    places: Semaphore,
}

impl Service for Bulkhead {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        Box::pin(async move {
            let full = |_| Error::new(ErrorKind::Overloaded, "the store's bulkhead is full");
            let _place = self.places.try_acquire().map_err(full)?;
            self.inner.service.call(request).await
        })
    }
}

impl SharedStore {
    /// Lets this many operations run at once. Others fail at once as [`ErrorKind::Overloaded`].
    #[must_use]
    pub fn with_bulkhead(&self, operations: usize) -> Self {
        let places = Semaphore::new(operations.min(Semaphore::MAX_PERMITS));
        self.wrapped(Bulkhead { inner: self.clone(), places })
    }
}
