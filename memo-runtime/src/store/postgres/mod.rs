//! Postgres: one table, and LISTEN/NOTIFY as the bus.

mod borrowed;
mod sql;
mod url;

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use deadpool_postgres::{Hook, HookError, Manager, Pool, PoolError};
use futures_util::future::{Either, select};
use futures_util::{StreamExt, stream};
use tokio_postgres::error::SqlState;
use tokio_postgres::{AsyncMessage, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::borrowed::Borrowed;
use self::sql::Table;
use super::dynamic::Page;
use super::per_runtime::PerRuntime;
use super::{Listener, Op, Options, Reply, Store, core_through_execute, unsupported};
use crate::clock::{self, MILLISECOND, Nanos};
use crate::{Error, ErrorKind};

const DEFAULT_TABLE: &str = "memo_store";
const SWEEP_PERIOD: Nanos = 10_000 * MILLISECOND;
const SWEEP_DEADLINE: Duration = Duration::from_secs(4);
const HEARTBEAT: Duration = Duration::from_secs(2);
/// A notification has under 8,000 bytes, and is sent in hexadecimal.
const MAX_MESSAGE: usize = 3_999;

/// Postgres 12 or later. Needs the `postgres` feature.
///
/// [`open`](super::open) makes one from a URL. This is for a pool that the application has.
pub struct Postgres {
    source: Source,
    table: Arc<Table>,
    /// A pool whose table is known to exist.
    pools: PerRuntime<Pool>,
    next_sweep: AtomicU64,
}

enum Source {
    Own { config: Box<Config>, tls: MakeRustlsConnect, pool_size: usize, deadline: Duration },
    Given(Pool),
}

impl Postgres {
    /// Uses the application's pool, which only its own runtime can drive, so this is not for
    /// sync functions, and a body that blocks that runtime stops the renewal of its lease. Its
    /// connections should have a `statement_timeout`, and must be at `READ COMMITTED`.
    ///
    /// A pooled connection cannot listen. To have other processes' invalidations drop local
    /// copies before `local_ttl`, add a bus with [`with_bus`](super::SharedStore::with_bus).
    pub fn from_pool(pool: Pool) -> Self {
        Self::new(Source::Given(pool))
    }

    /// Uses this table, or `schema.table`, and creates it if it is missing. The name is taken
    /// as it is, capitals included. Default: `memo_store`.
    #[must_use]
    pub fn table(mut self, name: &str) -> Self {
        self.table = Arc::new(Table::new(name));
        self
    }

    fn new(source: Source) -> Self {
        Self {
            source,
            table: Arc::new(Table::new(DEFAULT_TABLE)),
            pools: PerRuntime::new(),
            next_sweep: 0.into(),
        }
    }

    async fn open_pool(&self) -> Result<Pool, Error> {
        let pool = match &self.source {
            Source::Given(pool) => pool.clone(),
            Source::Own { config, tls, pool_size, deadline } => {
                let builder = Pool::builder(Manager::new(Config::clone(config), tls.clone()))
                    .max_size(*pool_size)
                    .post_create(set_up(*deadline));
                builder
                    .build()
                    .map_err(|error| Error::new(ErrorKind::InvalidConfig, error.to_string()))?
            }
        };
        let mut client = Borrowed::from(&pool).await?;
        let created = self.table.create(&mut client).await;
        client.ended(created)?;
        Ok(pool)
    }

    async fn with<T, F>(&self, work: impl FnOnce(Arc<Borrowed>) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, tokio_postgres::Error>>,
    {
        let checkout = self.pools.checkout();
        let pool = checkout.connection.get_or_try_init(|| self.open_pool()).await?;
        let client = Arc::new(Borrowed::from(pool).await?);
        let result = client.ended(work(Arc::clone(&client)).await);
        match &result {
            Ok(_) => self.sweep_if_due(pool),
            Err(error) if error.kind() == ErrorKind::Unavailable => checkout.discard(),
            Err(_) => {}
        }
        result
    }

    fn sweep_if_due(&self, pool: &Pool) {
        let now = clock::coarse();
        if self
            .next_sweep
            .fetch_update(Relaxed, Relaxed, |at| (at <= now).then_some(now + SWEEP_PERIOD))
            .is_ok()
        {
            let (pool, table) = (pool.clone(), Arc::clone(&self.table));
            // Each batch is a transaction of its own, and gives its connection back.
            tokio::spawn(async move {
                while let Ok(client) = Borrowed::from(&pool).await
                    && let Ok(swept) =
                        tokio::time::timeout(SWEEP_DEADLINE, table.sweep(&client)).await
                    && client.ended(swept) == Ok(true)
                {}
            });
        }
    }

    async fn hear(
        &self,
        config: &Config,
        tls: MakeRustlsConnect,
        listener: Listener,
    ) -> Result<(), tokio_postgres::Error> {
        let (client, mut connection) = config.connect(tls).await?;
        let mut messages = stream::poll_fn(move |cx| connection.poll_message(cx));
        let hear = async {
            while let Some(message) = messages.next().await {
                if let AsyncMessage::Notification(notification) = message? {
                    listener.message(&hex::decode(notification.payload()).unwrap_or_default());
                }
            }
            Ok(())
        };
        let beat = async {
            client.batch_execute(&format!("LISTEN {}", self.table.channel)).await?;
            listener.connected();
            while let Ok(answer) = tokio::time::timeout(HEARTBEAT, client.batch_execute("")).await {
                answer?;
                tokio::time::sleep(HEARTBEAT).await;
            }
            Ok(())
        };
        let (Either::Left((ended, _)) | Either::Right((ended, _))) =
            select(pin!(hear), pin!(beat)).await;
        ended
    }
}

/// A server goes on waiting for a lock after its client has left, and at a stricter isolation
/// level two writes of one key fail.
fn set_up(deadline: Duration) -> Hook {
    let millis = deadline.as_millis().saturating_add(500).min(i32::MAX as u128);
    Hook::async_fn(move |client, _| {
        let sql = format!(
            "SET statement_timeout = {millis}; SET default_transaction_isolation = 'read committed'"
        );
        Box::pin(async move { client.batch_execute(&sql).await.map_err(HookError::Backend) })
    })
}

impl Store for Postgres {
    core_through_execute!();

    fn defaults(&self) -> Options {
        Options::patient()
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        self.with(|client| async move { self.table.execute(&client, ops).await }).await
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        self.with(|client| async move { self.table.scan(&client, prefix, cursor.as_deref()).await })
            .await
    }

    fn disconnect(&self) {
        self.pools.clear();
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        if message.len() > MAX_MESSAGE {
            return Err(Error::new(ErrorKind::TooLarge, "the message is too long for NOTIFY"));
        }
        let payload = hex::encode(message);
        self.with(|client| async move {
            client
                .execute("SELECT pg_notify($1, $2)", &[&self.table.channel, &payload])
                .await
                .map(drop)
        })
        .await
    }

    async fn listen(&self, listener: Listener) -> Error {
        let Source::Own { config, tls, .. } = &self.source else {
            return unsupported("listen on a pool's connection");
        };
        let ended = self.hear(config, tls.clone(), listener).await;
        ended.map_or_else(translate, |()| {
            Error::new(
                ErrorKind::Unavailable,
                "Postgres closed the connection or stopped answering",
            )
        })
    }
}

/// The server's words can quote keys and values, so only its code is passed on.
fn translate(error: tokio_postgres::Error) -> Error {
    let Some(state) = error.code() else {
        let cause =
            std::error::Error::source(&error).map(|cause| format!(": {cause}")).unwrap_or_default();
        return Error::new(
            ErrorKind::Unavailable,
            format!("cannot reach Postgres: {error}{cause}"),
        );
    };
    let (kind, what) = match &state.code()[..2] {
        "22" => return super::op::not_a_counter(),
        "28" => (ErrorKind::Refused, "refused the user name or password"),
        "3D" | "3F" => (ErrorKind::Refused, "has no such database or schema"),
        "54" => (ErrorKind::TooLarge, "takes no key or value that large"),
        "08" | "25" | "40" | "53" | "57" => (ErrorKind::Unavailable, "is not ready"),
        _ if *state == SqlState::UNDEFINED_TABLE => (ErrorKind::Unavailable, "has lost the table"),
        _ if *state == SqlState::UNDEFINED_COLUMN => {
            (ErrorKind::InvalidConfig, "has a table of that name with other columns")
        }
        _ if *state == SqlState::INSUFFICIENT_PRIVILEGE => {
            (ErrorKind::Refused, "does not let this user create or use the table")
        }
        _ => (ErrorKind::Refused, "answered with an error"),
    };
    Error::new(kind, format!("Postgres {what} (SQLSTATE {})", state.code()))
}

fn translate_pool(error: PoolError) -> Error {
    match error {
        PoolError::Backend(error) => translate(error),
        error => Error::new(
            ErrorKind::Unavailable,
            format!("the Postgres pool has no connection: {error}"),
        ),
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres").finish_non_exhaustive()
    }
}
