//! A limit on the requests that run at once.

use tokio::sync::Semaphore;

use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::types::error::{Error, ErrorKind};

pub(in crate::store) struct Bulkhead {
    inner: SharedStore,
    places: Semaphore,
}

impl Bulkhead {
    pub(in crate::store) fn new(inner: SharedStore, places: usize) -> Self {
        Self { inner, places: Semaphore::new(places.min(Semaphore::MAX_PERMITS)) }
    }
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
