//! Redis and Valkey: one server, a Cluster, or a master that Sentinels name.

mod cluster;
mod commands;
mod topology;

use std::fmt;
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{Either, select};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::{Client, Cmd, RedisError, RedisResult, ServerErrorKind, Value};

use self::topology::Topology;
use super::dynamic::Page;
use super::per_runtime::PerRuntime;
use super::{Listener, Op, Reply, Retention, Store, core_through_execute};
use crate::clock::{self, MILLISECOND, Nanos};
use crate::{Error, ErrorKind};

/// How often the bus checks that its server still answers, and how long it waits.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Redis closes a connection after a second of idleness at the soonest.
const IDLE: Nanos = 800 * MILLISECOND;

/// Redis 7.0 or later, or Valkey. Needs the `redis` feature.
///
/// [`open`](super::open) makes one from a URL. This is for a client of the `redis` crate,
/// version 1, that the application has set up itself.
///
/// ```
/// use memo_runtime::store::{Redis, SharedStore};
///
/// let client = redis::Client::open("redis://localhost/2")?;
/// let store = SharedStore::new(Redis::from_client(client));
/// # Ok::<(), redis::RedisError>(())
/// ```
pub struct Redis {
    topology: Topology,
    /// Each with the time of its last use.
    connections: PerRuntime<(Connection, AtomicU64)>,
}

#[derive(Clone)]
enum Connection {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection),
}

impl Connection {
    async fn command(self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Server(mut server) => server.req_packed_command(command).await,
            Self::Cluster(mut cluster) => cluster.req_packed_command(command).await,
        }?
        .extract_error()
    }
}

impl Redis {
    /// Opens its own connections with this client.
    pub fn from_client(client: Client) -> Self {
        Self::new(Topology::Server(client))
    }

    /// Opens its own connections with this client, and listens on one of `nodes`.
    ///
    /// Build the client with `.retries(0)`. Its own retries repeat commands that are not
    /// idempotent, and this store follows redirections by itself. Give it a
    /// `connection_timeout` of a third of the store's deadline, or one frozen node stops them all.
    pub fn from_cluster(client: ClusterClient, nodes: Vec<Client>) -> Self {
        Self::new(Topology::Cluster(Box::new(client), nodes))
    }

    pub(super) fn from_url(scheme: &str, rest: &str, deadline: Duration) -> Result<Self, Error> {
        Topology::from_url(scheme, rest, deadline).map(Self::new)
    }

    fn new(topology: Topology) -> Self {
        Self { topology, connections: PerRuntime::new() }
    }

    /// Runs `work` on this runtime's connection, which is dropped if it fails. One that had
    /// been lying idle may have died long ago, so then idempotent work gets a new one, and
    /// other work has it checked first.
    async fn with<T, F>(
        &self,
        unrepeatable: Option<&Op>,
        work: impl Fn(Connection) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let mut may_retry = unrepeatable.is_none();
        loop {
            let checkout = self.connections.checkout();
            may_retry &= checkout.connection.initialized();
            let connect =
                async || Ok((self.topology.connect().await?, AtomicU64::new(clock::coarse())));
            let (connection, last_use) =
                checkout.connection.get_or_try_init(connect).await.map_err(translate)?;
            // A cluster would send a PING to every master, and wait for a frozen one.
            if let Some(op) = unrepeatable
                && last_use.load(Relaxed) + IDLE < clock::coarse()
                && connection
                    .clone()
                    .command(redis::cmd("EXISTS").arg(&op.key))
                    .await
                    .is_err_and(|error| error.is_io_error())
            {
                checkout.discard();
                continue;
            }
            last_use.store(clock::coarse(), Relaxed);
            match work(connection.clone()).await.map_err(translate) {
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    checkout.discard();
                    if !std::mem::take(&mut may_retry) {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
    }

    async fn command(&self, command: &Cmd) -> Result<Value, Error> {
        self.with(None, |connection| connection.command(command)).await
    }

    /// Pub/sub knows nothing of database numbers, so the name has it.
    fn channel(&self) -> String {
        format!("memo:bus:{}", self.topology.database())
    }

    async fn hear(&self, listener: Listener) -> RedisResult<()> {
        let (mut sink, mut messages) = self.topology.subscriber().await?.split();
        sink.subscribe(self.channel()).await?;
        listener.connected();
        let hear = async {
            while let Some(message) = messages.next().await {
                listener.message(message.get_payload_bytes());
            }
        };
        let beat = async {
            while let Ok(Ok(_)) = tokio::time::timeout(HEARTBEAT, sink.ping::<Value>()).await {
                tokio::time::sleep(HEARTBEAT).await;
            }
        };
        let (Either::Left(_) | Either::Right(_)) = select(pin!(hear), pin!(beat)).await;
        Ok(())
    }
}

impl Store for Redis {
    core_through_execute!();

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        let run = |connection| async move {
            let values = match connection {
                Connection::Server(mut server) => {
                    server.req_packed_commands(&commands::pipeline(ops), 0, ops.len()).await?
                }
                Connection::Cluster(cluster) => {
                    cluster::execute(&self.topology, cluster, ops).await?
                }
            };
            ops.iter()
                .zip(values)
                .map(|(op, value)| commands::reply(op, value))
                .collect::<RedisResult<Vec<_>>>()
        };
        self.with(ops.iter().find(|op| !op.is_idempotent()), run).await?.into_iter().collect()
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        let cursor = cursor.as_deref();
        self.with(None, |connection| async move {
            match connection {
                Connection::Server(mut server) => commands::page(
                    server.req_packed_command(&commands::scan(prefix, cursor)).await?,
                ),
                Connection::Cluster(cluster) => cluster::scan(cluster, prefix, cursor).await,
            }
        })
        .await
    }

    async fn ping(&self) -> Result<(), Error> {
        self.command(&redis::cmd("PING")).await.map(drop)
    }

    /// A server that will not say, as hosted ones may not, is taken at its best.
    async fn retention(&self) -> Result<Retention, Error> {
        fn evicts(info: &Value) -> bool {
            let text = match info {
                Value::Map(nodes) => return nodes.iter().any(|(_, info)| evicts(info)),
                info => redis::from_redis_value_ref::<String>(info).unwrap_or_default(),
            };
            let has = |line| text.lines().any(|own| own == line);
            text.contains("maxmemory_policy:")
                && !has("maxmemory_policy:noeviction")
                && !has("maxmemory:0")
        }
        match self.command(redis::cmd("INFO").arg("memory")).await {
            Ok(info) if evicts(&info) => Ok(Retention::MayEvict),
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            _ => Ok(Retention::Keeps),
        }
    }

    fn disconnect(&self) {
        self.connections.clear();
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        self.command(redis::cmd("PUBLISH").arg(self.channel()).arg(&message[..])).await.map(drop)
    }

    async fn listen(&self, listener: Listener) -> Error {
        self.hear(listener).await.map_or_else(translate, |()| {
            Error::new(ErrorKind::Unavailable, "Redis closed the connection or stopped answering")
        })
    }
}

/// Redis's own words can quote keys and values, so only its code is passed on.
fn translate(error: RedisError) -> Error {
    use ServerErrorKind::{Ask, BusyLoading, ClusterDown, MasterDown, Moved, ReadOnly, TryAgain};
    let code = error.code().unwrap_or("an error");
    match error.kind() {
        redis::ErrorKind::Io => {
            Error::new(ErrorKind::Unavailable, format!("cannot reach Redis: {error}"))
        }
        redis::ErrorKind::AuthenticationFailed => {
            Error::new(ErrorKind::Refused, "Redis refused the user name or password")
        }
        redis::ErrorKind::Server(
            Ask | BusyLoading | ClusterDown | MasterDown | Moved | ReadOnly | TryAgain,
        ) => Error::new(ErrorKind::Unavailable, format!("Redis is not ready: {code}")),
        _ if error.detail().is_some_and(|detail| detail.starts_with("syntax error")) => {
            Error::new(ErrorKind::Unsupported, "this store needs Redis 7.0 or later")
        }
        _ if code == "WRONGTYPE" => {
            Error::new(ErrorKind::InvalidData, "the key holds a Redis type other than a string")
        }
        redis::ErrorKind::Server(_) | redis::ErrorKind::Extension => {
            Error::new(ErrorKind::Refused, format!("Redis answered with {code}"))
        }
        redis::ErrorKind::InvalidClientConfig => {
            Error::new(ErrorKind::InvalidConfig, format!("cannot connect to Redis: {error}"))
        }
        _ => Error::new(ErrorKind::Unavailable, format!("cannot use Redis: {}", error.category())),
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis").finish_non_exhaustive()
    }
}
