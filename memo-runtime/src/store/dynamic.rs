//! [`Store`] as a trait object. Wrappers implement this one directly.

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::store::interface::{Retention, Store};
use crate::store::listener::Listener;
use crate::store::op::{Op, Reply};
use crate::types::error::Error;

pub(super) type Pending<'a, T> = BoxFuture<'a, Result<T, Error>>;
pub(super) type Page = (Vec<String>, Option<String>);

/// The most keys in a page.
pub(super) const PAGE: usize = 1_000;

/// For a store that sorts keys as bytes: where a page begins, and the end of the prefix.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(super) fn byte_range(prefix: &str, cursor: Option<&str>) -> [Vec<u8>; 2] {
    // UTF-8 never contains the byte 255, so it sorts after every key with the prefix.
    [
        cursor.map_or(prefix.into(), |last| [last.as_bytes(), &[0]].concat()),
        [prefix.as_bytes(), &[255]].concat(),
    ]
}

/// A full page's cursor is its last key.
pub(super) fn page_of(keys: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Page {
    let keys: Vec<_> =
        keys.into_iter().map(|key| String::from_utf8_lossy(key.as_ref()).into_owned()).collect();
    let cursor = keys.get(PAGE - 1).cloned();
    (keys, cursor)
}

/// What is asked of a store, other than to listen.
#[derive(Clone, Copy)]
pub(super) enum Request<'a> {
    Execute(&'a [Op]),
    Scan { prefix: &'a str, cursor: Option<&'a str> },
    Publish(&'a Bytes),
    Ping,
    Retention,
}

pub(super) enum Response {
    Replies(Vec<Reply>),
    Page(Page),
    Retention(Retention),
    Done,
}

/// One method for all requests, so that a wrapper treats them alike in one place.
pub(super) trait Service: Send + Sync + 'static {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response>;
}

pub(super) trait Backend: Service {
    fn listen(&self, listener: Listener) -> BoxFuture<'_, Error>;
    fn disconnect(&self);
}

impl Request<'_> {
    /// Whether it may change something. A Redis that has paused its writes publishes nothing either.
    pub(super) fn writes(self) -> bool {
        match self {
            Self::Execute(ops) => !ops.iter().all(Op::only_reads),
            Self::Publish(_) => true,
            Self::Scan { .. } | Self::Ping | Self::Retention => false,
        }
    }
}

impl<S: Store> Service for S {
    fn call<'a>(&'a self, request: Request<'a>) -> Pending<'a, Response> {
        match request {
            Request::Execute(ops) => {
                Box::pin(async { self.execute(ops).await.map(Response::Replies) })
            }
            Request::Scan { prefix, cursor } => Box::pin(async move {
                self.scan(prefix, cursor.map(str::to_owned)).await.map(Response::Page)
            }),
            Request::Publish(message) => {
                Box::pin(async { self.publish(message.clone()).await.map(|()| Response::Done) })
            }
            Request::Retention => {
                Box::pin(async { self.retention().await.map(Response::Retention) })
            }
            Request::Ping => Box::pin(async { self.ping().await.map(|()| Response::Done) }),
        }
    }
}

impl<S: Store> Backend for S {
    fn listen(&self, listener: Listener) -> BoxFuture<'_, Error> {
        Box::pin(Store::listen(self, listener))
    }

    fn disconnect(&self) {
        Store::disconnect(self);
    }
}
