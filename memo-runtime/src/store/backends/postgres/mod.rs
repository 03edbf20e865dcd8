//! Postgres: one table, and LISTEN/NOTIFY as the bus.

mod connect;
mod database;
mod errors;
mod listen;
mod password_file;
mod settings;
mod sql;
mod table;
mod tls;
mod transaction;
mod url;

use std::sync::Arc;

use bytes::Bytes;

use crate::store::backends::postgres::connect::Provider;
use crate::store::backends::postgres::database::Database;
use crate::store::backends::postgres::settings::Settings;
use crate::store::backends::postgres::table::DEFAULT_TABLE;
use crate::store::dynamic::Page;
use crate::store::interface::{Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Op, Reply, opaque_debug};
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};

/// A notification has under 8,000 bytes, and is sent in hexadecimal.
const MAX_MESSAGE: usize = 3_999;

/// Postgres 12 or later. Needs the `postgres` feature.
///
/// [`open`](crate::store::open) makes one from a URL. This is for a pool that the application has.
pub struct Postgres {
    database: Arc<Database>,
}

impl Postgres {
    /// Uses the application's pool, which only its own runtime can drive, so this is not for
    /// sync functions, and a body that blocks that runtime stops the renewal of its lease. The
    /// store leaves no setting or prepared statement in its sessions.
    ///
    /// A pooled connection cannot listen. To have other processes' invalidations drop local
    /// copies before `local_ttl`, add a bus with [`with_bus`](crate::store::handle::SharedStore::with_bus).
    pub fn from_pool(pool: deadpool_postgres::Pool) -> Self {
        Self::new(Provider::Lent(pool), DEFAULT_TABLE, Options::unlimited())
    }

    /// Uses this table, or `schema.table`, and creates it if it is missing. The name is taken
    /// as it is, capitals included. Default: `memo_store`.
    #[must_use]
    pub fn table(self, name: &str) -> Self {
        let Database { origin, options, .. } = &*self.database;
        Self::new(origin.provider.clone(), name, options.clone())
    }

    pub(in crate::store) fn from_url(rest: &str) -> Result<Self, Error> {
        let settings = Arc::new(Settings::new(url::parse(rest)?)?);
        Ok(Self::new(
            Provider::Url(Arc::clone(&settings)),
            &settings.table,
            Options::for_databases(),
        ))
    }

    fn new(provider: Provider, table: &str, options: Options) -> Self {
        Self { database: Database::new(provider, table.to_owned(), options) }
    }
}

impl Store for Postgres {
    core_through_execute!();

    fn defaults(&self) -> Options {
        Options { may_sleep: true, ..Options::for_databases() }
    }

    fn apply_options(&mut self, options: &Options) {
        let Database { origin, table_name, .. } = &*self.database;
        *self = Self::new(origin.provider.clone(), table_name, options.clone());
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let ops = ops.to_vec();
        let replies = self
            .database
            .run(|session, table| Box::pin(async move { table.execute(session, &ops).await }))
            .await?;
        self.database.sweep_if_due();
        replies.ok_or_else(|| {
            Error::new(ErrorKind::Timeout, "other writers of a key kept getting in first")
        })
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let prefix = prefix.to_owned();
        self.database
            .run(|session, table| {
                Box::pin(async move { table.scan(session, &prefix, cursor.as_deref()).await })
            })
            .await
    }

    fn disconnect(&self) {
        self.database.pool.retire_all();
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        if message.len() > MAX_MESSAGE {
            return Err(Error::new(ErrorKind::TooLarge, "the message is too long for NOTIFY"));
        }
        let payload = hex::encode(message);
        self.database
            .run(|session, table| Box::pin(async move { table.notify(session, &payload).await }))
            .await
    }

    async fn listen(&self, listener: Listener) -> Error {
        listen::listen(&self.database, &listener).await
    }
}

opaque_debug!(Postgres);
