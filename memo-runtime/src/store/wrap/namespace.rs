//! A prefix on every key.

use crate::codec::escape::escape;
use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::store::op::Op;

struct Namespace {
    inner: SharedStore,
    prefix: String,
}

impl Service for Namespace {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        let full = |key: &str| [&self.prefix, key].concat();
        Box::pin(async move {
            match request {
                Request::Execute(ops) => {
                    let ops: Vec<_> = ops
                        .iter()
                        .map(|op| Op { key: full(&op.key), action: op.action.clone(), ..*op })
                        .collect();
                    self.inner.service.call(Request::Execute(&ops)).await
                }
                Request::Scan { prefix, cursor } => {
                    let (keys, cursor) = self.inner.scan(&full(prefix), cursor).await?;
                    let keys = keys
                        .iter()
                        .filter_map(|key| key.strip_prefix(&self.prefix))
                        .map(str::to_owned);
                    Ok(Response::Page((keys.collect(), cursor)))
                }
                _ => self.inner.service.call(request).await,
            }
        })
    }
}

impl SharedStore {
    /// A part of this store, whose keys begin with `name` and a colon. Its
    /// [`flush`](Self::flush), keys and tags are its own.
    #[must_use]
    pub fn namespace(&self, name: &str) -> Self {
        let prefix = escape(name) + ":";
        let namespace = [&self.namespace, &*prefix].concat().into();
        Self { namespace, ..self.wrapped(Namespace { inner: self.clone(), prefix }) }
    }
}
