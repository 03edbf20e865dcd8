//! Running requests on a pool's connections.
//!
//! Each request is a task. With the store's own connections that is on our runtime, so one pool
//! serves every runtime of the process, and a runtime that is blocked holds no connection.

use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::{BoxFuture, Either, select};
use tokio::runtime::Handle;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tokio_postgres::error::SqlState;

use crate::rt::clock;
use crate::rt::sync::lock_std;
use crate::store::backends::pool::{Pool, Pooled, Source};
use crate::store::backends::postgres::connect::{Connection, Origin, Provider};
use crate::store::backends::postgres::errors::translate;
use crate::store::backends::postgres::table::Table;
use crate::store::backends::postgres::transaction::Session;
use crate::store::errors::unavailable;
use crate::store::io;
use crate::store::options::Options;
use crate::types::error::Error;
use crate::types::time::{MILLISECOND, Nanos};

const SWEEP_PERIOD: Nanos = 10_000 * MILLISECOND;
const SWEEP_PAUSE: Duration = Duration::from_millis(10);

/// How long a request may go on after its caller has left, before it is taken to hang.
const ABANDONED: Duration = Duration::from_secs(2);
/// The same, while other requests wait for a connection.
const IN_THE_WAY: Duration = Duration::from_millis(100);

/// What a request does with a connection and the table.
pub(super) type Working<'a, T> = BoxFuture<'a, Result<T, tokio_postgres::Error>>;

pub(super) struct Database {
    pub(super) origin: Origin,
    pub(super) pool: Arc<Pool<Connection>>,
    pub(super) table_name: String,
    pub(super) options: Options,
    /// Notified when a server turns out to be read-only, as the bus may be listening there too.
    pub(super) failed_over: Notify,
    /// `None` until the table is known to exist.
    table: Mutex<Option<Arc<Table>>>,
    next_sweep: AtomicU64,
}

impl Database {
    pub(super) fn new(provider: Provider, table_name: String, options: Options) -> Arc<Self> {
        let origin = Origin::new(provider, options.inner_deadline());
        let pool = Pool::new(origin.pool_size());
        Arc::new(Self {
            origin,
            pool,
            table_name,
            options,
            failed_over: Notify::new(),
            table: Mutex::default(),
            next_sweep: 0.into(),
        })
    }

    fn runtime(&self) -> Handle {
        if self.origin.is_lent() { Handle::current() } else { io::background().clone() }
    }

    /// Once it has a connection, the work goes on though its caller is dropped, so the connection is kept.
    pub(super) async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl for<'a> FnOnce(Session<'a>, &'a Table) -> Working<'a, T> + Send + 'static,
    ) -> Result<T, Error> {
        let (this, (mut sender, answer)) = (Arc::clone(self), oneshot::channel());
        self.runtime().spawn(async move {
            let connecting = this.pool.get(&this.origin, 0);
            let connection = match select(pin!(sender.closed()), pin!(connecting)).await {
                Either::Left(_) => return,
                Either::Right((connection, _)) => connection,
            };
            let mut connection = match connection {
                Ok(connection) => connection,
                Err(error) => return drop(sender.send(Err(error))),
            };
            let abandoned = async {
                sender.closed().await;
                let _ = timeout(ABANDONED, this.is_in_the_way()).await;
            };
            let Either::Left((result, _)) =
                select(pin!(this.run_on(&mut connection, work)), pin!(abandoned)).await
            else {
                tokio::spawn(timeout(ABANDONED, connection.cancellation()));
                return connection.condemn();
            };
            drop(connection);
            let _ = sender.send(result);
        });
        let lost = |_| Err(unavailable("the runtime of the Postgres pool has ended"));
        match timeout(self.options.inner_deadline(), answer).await {
            Ok(answer) => answer.unwrap_or_else(lost),
            Err(_) => Err(self.timed_out()),
        }
    }

    /// Is ready once a request whose caller has left holds up another.
    async fn is_in_the_way(&self) {
        tokio::time::sleep(IN_THE_WAY).await;
        while !self.pool.is_awaited() {
            tokio::time::sleep(IN_THE_WAY).await;
        }
    }

    fn timed_out(&self) -> Error {
        let error = self.options.timed_out();
        match self.origin.logins().refusal() {
            Some(refusal) => {
                Error::new(error.kind(), format!("{error}, and has few connections: {refusal}"))
            }
            None => error,
        }
    }

    /// Also decides whether the connection, and its siblings, can be used again.
    pub(super) async fn run_on<T>(
        &self,
        connection: &mut Pooled<Connection>,
        work: impl for<'a> FnOnce(Session<'a>, &'a Table) -> Working<'a, T>,
    ) -> Result<T, Error> {
        let deadline = self.options.inner_deadline();
        connection.is_reusable = false;
        // The server gives up first, which leaves the connection in order.
        let session = Session { client: connection.client(), limit: deadline - deadline / 20 };
        let request = async {
            let known = lock_std(&self.table).clone();
            let table = match known {
                Some(table) => table,
                None => match Table::open(session, &self.table_name).await? {
                    Some(table) => Arc::clone(lock_std(&self.table).insert(Arc::new(table))),
                    None => return Ok(None),
                },
            };
            work(session, &table).await.map(Some)
        };
        let Ok(result) = timeout(deadline, request).await else {
            // The server may have gone without closing its connections, so drop them all.
            connection.condemn();
            self.pool.retire_all();
            return Err(self.options.timed_out());
        };
        match result.as_ref().err().map(tokio_postgres::Error::code) {
            Some(Some(&SqlState::READ_ONLY_SQL_TRANSACTION)) => {
                // After a failover, every connection leads to the former primary.
                connection.condemn();
                self.pool.retire_all();
                self.origin.retire_idle();
                self.failed_over.notify_waiters();
            }
            Some(None) => connection.condemn(),
            Some(Some(&SqlState::UNDEFINED_TABLE)) => *lock_std(&self.table) = None,
            _ => {}
        }
        connection.is_reusable = connection.can_be_kept();
        let lost = || unavailable("Postgres has lost the table");
        result.map_err(translate)?.ok_or_else(lost)
    }

    /// Removes expired rows in the background, until the next sweep is due at the latest.
    pub(super) fn sweep_if_due(self: &Arc<Self>) {
        let now = clock::coarse();
        let due = |at| (at <= now).then_some(now + SWEEP_PERIOD);
        if self.next_sweep.fetch_update(Relaxed, Relaxed, due).is_err() {
            return;
        }
        let (this, disconnects) = (Arc::downgrade(self), self.pool.disconnects());
        self.runtime().spawn(async move {
            while let Some(this) = this.upgrade().filter(|_| clock::coarse() < now + SWEEP_PERIOD)
                // A store that was closed gets no new connection.
                && this.pool.disconnects() == disconnects
                && this.run(|session, table| Box::pin(table.sweep(session))).await == Ok(true)
            {
                tokio::time::sleep(SWEEP_PAUSE).await;
            }
        });
    }
}
