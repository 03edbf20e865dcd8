//! Routes for operators, for an axum 0.8 application to mount. Needs the `admin` feature.
//!
//! ```
//! use axum::Router;
//! use memo_runtime::admin::Admin;
//!
//! # #[derive(Clone)] struct Operator;
//! // Here a middleware of the application has authenticated the request.
//! let admin = Admin::new().authorize(|request, _access| request.extensions.get::<Operator>().is_some());
//! let app: Router = Router::new().nest("/admin", admin.router());
//! ```
//!
//! | Route | Needs | Answer |
//! |---|---|---|
//! | `GET /` | | A page of all caches |
//! | `GET /stats` | | The [`Stats`](crate::Stats) of each cache and namespace |
//! | `GET /hot-keys?cache=NAME` | [`Access::Keys`] | The keys that are called most |
//! | `GET /entry?cache=NAME&key=KEY` | [`Access::Keys`] | Whether, where and for how long the key is cached |
//! | The same with `&value=true` | [`Access::Values`] | That, and the value |
//! | `POST /invalidate` | [`Access::Invalidate`] | Takes `{"cache": .., "key": ..}`, `{"cache": ..}` or `{"tag": ..}` |
//!
//! A key is JSON, with an array for several arguments; a string needs no quotes. Its type must be
//! `Deserialize`, and a hand-built cache needs [`inspectable`](crate::CacheBuilder::inspectable).
//! Keys and values are shown through `Serialize`, or else `Debug`. A request goes to every cache of
//! that name, unless `namespace` picks among them.
//!
//! A lookup asks memory, and then the store. It has no call to compute `tags` from, so for such a
//! function an entry in the store has `"verified": false`: one of its tags may have been invalidated.

mod page;
mod refusal;
mod routes;
mod stats;

use std::fmt;
use std::sync::Arc;

use axum::http::request::Parts;

use crate::context::Context;

type Authorizer = dyn Fn(&Parts, Access) -> bool + Send + Sync;

/// Builds the routes. Without an authorizer they show only names and counts.
#[derive(Clone)]
#[must_use]
pub struct Admin {
    context: Arc<Context>,
    authorizer: Option<Arc<Authorizer>>,
}

/// What a request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Access {
    /// To see hot keys, or whether a key is cached.
    Keys,
    /// To see a key's value too.
    Values,
    /// To invalidate a key, a cache or a tag.
    Invalidate,
}

impl Admin {
    /// Routes that refuse whatever changes or reveals data.
    pub fn new() -> Self {
        Self { context: Context::current(), authorizer: None }
    }

    /// Decides on each request that changes or reveals data. It is not asked about the page and
    /// the stats: put those behind a layer of your own if they are not for everyone.
    pub fn authorize(
        mut self,
        allows: impl Fn(&Parts, Access) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.authorizer = Some(Arc::new(allows));
        self
    }
}

impl Default for Admin {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Admin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Admin")
            .field("has_authorizer", &self.authorizer.is_some())
            .finish_non_exhaustive()
    }
}
