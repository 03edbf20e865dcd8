//! Redis and Valkey: one server, a Cluster, or a master that Sentinels name.

mod batch;
mod cluster;
mod commands;
mod endpoint;
mod errors;
mod link;
mod nodes;
mod server;
mod slots;
mod url;

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{select, select_all};
use futures_util::{FutureExt, StreamExt};
use redis::aio::PubSub;
use redis::cluster::ClusterClient;
use redis::{Client, Cmd, Value};

use crate::store::backends::per_runtime::PerRuntime;
use crate::store::backends::redis::endpoint::{Endpoint, LentCluster, first_login, without_delay};
use crate::store::backends::redis::errors::{translate, unavailable};
use crate::store::backends::redis::nodes::Nodes;
use crate::store::backends::redis::server::{Lane, Server};
use crate::store::backends::redis::url::Target;
use crate::store::breaker::is_outage;
use crate::store::dynamic::Page;
use crate::store::interface::{Retention, Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Op, Reply};
use crate::store::options::Options;
use crate::types::error::Error;

/// How often the bus checks that its server still answers, and how long it waits.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// Redis 7.0 or later, or Valkey. Needs the `redis` feature.
///
/// [`open`](crate::store::open) makes one from a URL. This is for a client of the `redis` crate,
/// version 1, that the application has set up itself.
///
/// ```
/// use memo_runtime::store::{Redis, SharedStore};
///
/// let client = redis::Client::open("redis://localhost/2")?;
/// let store = SharedStore::new(Redis::from_client(client));
/// # Ok::<(), redis::RedisError>(())
/// ```
pub struct Redis(Topology);

enum Topology {
    Server(Box<Server>),
    Cluster(Arc<Nodes>),
}

impl Redis {
    /// Opens its own connections with this client's settings, and `TCP_NODELAY`.
    pub fn from_client(client: Client) -> Self {
        Self::of(Endpoint::Direct(without_delay(client)))
    }

    /// Opens its own connections with this client, and listens on one of `nodes`.
    ///
    /// Build the client with `.retries(0)`. Its own retries repeat commands that are not
    /// idempotent, and this store follows redirections by itself. Give it a `connection_timeout`
    /// and a `response_timeout` of a third of the store's deadline: it holds up all its nodes while
    /// it waits for a frozen one, which a store from a URL does not.
    pub fn from_cluster(client: ClusterClient, nodes: Vec<Client>) -> Self {
        let lent = Arc::new(LentCluster { client, connections: PerRuntime::new() });
        let nodes = nodes.into_iter().map(without_delay).collect();
        Self(Topology::Cluster(Nodes::new(nodes, Some(lent), Options::unlimited())))
    }

    pub(in crate::store) fn from_url(scheme: &str, rest: &str) -> Result<Self, Error> {
        Ok(match url::parse(scheme, rest)? {
            Target::Server(endpoint) => Self::of(*endpoint),
            Target::Cluster(seeds) => {
                Self(Topology::Cluster(Nodes::new(seeds, None, Options::unlimited())))
            }
        })
    }

    fn of(endpoint: Endpoint) -> Self {
        Self(Topology::Server(Box::new(Server::new(endpoint, false))))
    }

    /// What each master answers to a command that only reads.
    async fn ask_all(&self, command: &Cmd) -> Result<Vec<Result<Value, Error>>, Error> {
        match &self.0 {
            Topology::Server(server) => Ok(vec![server.command(Lane::Reads, command).await]),
            Topology::Cluster(nodes) => cluster::ask_all(nodes, command).await,
        }
    }

    /// Pub/sub knows nothing of database numbers, so the name has it.
    fn channel(&self) -> String {
        match &self.0 {
            Topology::Server(server) => format!("memo:bus:{}", server.endpoint.database()),
            Topology::Cluster(_) => "memo:bus:0".to_owned(),
        }
    }

    /// A Cluster's nodes pass every message on to all, so whichever answers first will do.
    async fn subscriber(&self) -> Result<PubSub, Error> {
        Ok(match &self.0 {
            Topology::Server(server) => server.subscriber().await?,
            Topology::Cluster(nodes) => {
                let seeds = nodes.seeds();
                first_login(seeds.iter().map(|node| node.server.subscriber().boxed()).collect())
                    .await?
            }
        })
    }

    /// Passes messages on until the connection ends or falls silent.
    async fn hear(&self, listener: Listener) -> Result<(), Error> {
        let (mut sink, mut messages) = self.subscriber().await?.split();
        sink.subscribe(self.channel()).await.map_err(translate)?;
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
        select(pin!(hear), pin!(beat)).await;
        Ok(())
    }
}

impl Store for Redis {
    core_through_execute!();

    fn defaults(&self) -> Options {
        Options {
            reads_first: true,
            gathers: matches!(self.0, Topology::Server(_)),
            ..Options::default()
        }
    }

    fn apply_options(&mut self, options: &Options) {
        if let Topology::Cluster(nodes) = &mut self.0 {
            *nodes = nodes.with_options(options);
        }
    }

    async fn execute(&self, ops: &[Op]) -> Result<Vec<Reply>, Error> {
        match &self.0 {
            _ if ops.is_empty() => Ok(Vec::new()),
            Topology::Server(server) => {
                let answers = server.execute(ops, false).await?;
                answers.into_iter().map(|answer| answer.map_err(translate)?).collect()
            }
            Topology::Cluster(nodes) => Box::pin(cluster::execute(nodes, ops)).await,
        }
    }

    async fn scan(&self, prefix: &str, cursor: Option<String>) -> Result<Page, Error> {
        match &self.0 {
            Topology::Server(server) => {
                let command = commands::scan(prefix, cursor.as_deref());
                commands::page(server.command(Lane::Reads, &command).await?).map_err(translate)
            }
            Topology::Cluster(nodes) => cluster::scan(nodes, prefix, cursor.as_deref()).await,
        }
    }

    async fn ping(&self) -> Result<(), Error> {
        self.ask_all(&redis::cmd("PING")).await?.into_iter().try_for_each(|reply| reply.map(drop))
    }

    /// A server that will not say, as hosted ones may not, is taken at its best.
    async fn retention(&self) -> Result<Retention, Error> {
        let evicts = |info: &Value| {
            let text = redis::from_redis_value_ref::<String>(info).unwrap_or_default();
            let has = |line| text.lines().any(|own| own == line);
            text.contains("maxmemory_policy:")
                && !has("maxmemory_policy:noeviction")
                && !has("maxmemory:0")
        };
        let replies = self.ask_all(redis::cmd("INFO").arg("memory")).await?;
        match replies.first() {
            Some(Err(error))
                if replies.iter().all(|reply| reply.as_ref().is_err_and(is_outage)) =>
            {
                Err(error.clone())
            }
            _ if replies.iter().flatten().any(evicts) => Ok(Retention::MayEvict),
            _ => Ok(Retention::Keeps),
        }
    }

    fn disconnect(&self) {
        match &self.0 {
            Topology::Server(server) => server.disconnect(),
            Topology::Cluster(nodes) => nodes.disconnect(),
        }
    }

    async fn publish(&self, message: Bytes) -> Result<(), Error> {
        let mut command = redis::cmd("PUBLISH");
        command.arg(self.channel()).arg(&message[..]);
        match &self.0 {
            Topology::Server(server) => server.command(Lane::Writes, &command).await.map(drop),
            Topology::Cluster(nodes) => cluster::publish(nodes, &command).await,
        }
    }

    async fn listen(&self, listener: Listener) -> Error {
        let silence = || unavailable("Redis closed the connection or stopped answering");
        let mut ends =
            vec![self.hear(listener).map(|ended| ended.err().unwrap_or_else(silence)).boxed()];
        if let Topology::Server(server) = &self.0 {
            ends.push(
                server
                    .failed_over
                    .notified()
                    .map(|()| unavailable("Redis has failed over"))
                    .boxed(),
            );
        }
        select_all(ends).await.0
    }
}

impl fmt::Debug for Redis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Redis").finish_non_exhaustive()
    }
}
