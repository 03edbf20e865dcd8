//! A prefix on every key.

use crate::store::dynamic::{Pending, Request, Response, Service};
use crate::store::handle::SharedStore;
use crate::store::op::Op;

pub(in crate::store) struct Namespace {
    pub(in crate::store) inner: SharedStore,
    pub(in crate::store) prefix: String,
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
