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
//! | `GET /` | | A live page of all caches, `once` functions and stores, with controls for the routes below |
//! | `GET /stats` | | The [`Stats`](crate::Stats) of each cache and namespace, and the figures of each `once` function and store |
//! | `GET /hot-keys?cache=NAME` | [`Access::Keys`] | The keys that are called most |
//! | `GET /entry?cache=NAME&key=KEY` | [`Access::Keys`] | Whether, where and for how long the key is cached |
//! | The same with `&value=true` | [`Access::Values`] | That, and the value |
//! | `POST /invalidate` | [`Access::Invalidate`] | Takes `{"cache": .., "key": ..}`, `{"cache": ..}` or `{"tag": ..}` |
//! | `POST /capacity` | [`Access::Steer`] | Takes `{"cache": .., "capacity": ..}`, with a number or `"unbounded"` |
//! | `POST /bypass` | [`Access::Steer`] | Takes `{"cache": .., "bypass": ..}`, with `true` or `false` |
//!
//! A `POST` takes only `application/json`, and refuses what a browser sends for another site.
//!
//! A key is JSON, with an array for several arguments; a string needs no quotes. Its type must be
//! `Deserialize`, and a hand-built cache needs [`inspectable`](crate::CacheBuilder::inspectable).
//! Keys and values are shown through `Serialize`, or else `Debug`. A request goes to every cache of
//! that name, unless `namespace` picks among them.
//!
//! A lookup asks memory, and then the store. It cannot compute a function's `tags`, so if the function
//! has any, an entry in the store has `"verified": false`: one of its tags may have been invalidated.
//! For an entry with `follow`, `depends_on` lists what it depends on. That list has the tags and the
//! digests of keys only if the request is also allowed [`Access::Keys`].

mod cross_site;
mod dependencies;
mod options;
mod page;
mod refusal;
mod request;
mod routes;
mod stats;
mod survey;

use std::fmt;
use std::sync::Arc;

use axum::http::request::Parts;

use crate::context::Context;

type Authorizer = dyn Fn(&Parts, Access) -> bool + Send + Sync;

/// Builds the routes. Without an authorizer they show only names, options and counts.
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
    /// To see hot keys, whether a key is cached, and the keys and tags that it depends on.
    Keys,
    /// To see a key's value too.
    Values,
    /// To invalidate a key, a cache or a tag.
    Invalidate,
    /// To change a cache's capacity, or to switch its bypass.
    Steer,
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
