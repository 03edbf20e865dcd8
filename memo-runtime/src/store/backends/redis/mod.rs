//! Redis and Valkey: one server, a Cluster, or a master that Sentinels name.

mod batch;
mod bus;
mod cluster;
mod commands;
mod connection;
mod endpoint;
mod errors;
mod login;
mod nodes;
mod role;
mod server;
mod slots;
pub(in crate::store) mod url;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::select;
use redis::cluster::ClusterClient;
use redis::{Client, Cmd, Value};

use crate::store::backends::per_runtime::PerRuntime;
use crate::store::backends::redis::endpoint::{Endpoint, LentCluster};
use crate::store::backends::redis::errors::translate;
use crate::store::backends::redis::login::{Login, without_delay};
use crate::store::backends::redis::nodes::Nodes;
use crate::store::backends::redis::server::{Lane, Server};
use crate::store::breaker::is_outage;
use crate::store::dynamic::Page;
use crate::store::errors::unavailable;
use crate::store::interface::{Retention, Store, core_through_execute};
use crate::store::listener::Listener;
use crate::store::op::{Op, Reply, opaque_debug};
use crate::store::options::Options;
use crate::types::error::Error;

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
        Self::server(Endpoint::Direct(Login::new(without_delay(client)).into()))
    }

    /// Opens its own connections with this client, and listens with the settings of `nodes`.
    ///
    /// Build the client with `.retries(0)`. Its own retries repeat commands that are not
    /// idempotent, and this store follows redirections by itself. Give it a `connection_timeout`
    /// and a `response_timeout` of a third of the store's deadline: it holds up all its nodes while
    /// it waits for a frozen one, which a store from a URL does not.
    pub fn from_cluster(client: ClusterClient, nodes: Vec<Client>) -> Self {
        let lent = Arc::new(LentCluster { client, connections: PerRuntime::new() });
        Self::cluster(nodes.into_iter().map(without_delay).collect(), Some(lent))
    }

    fn cluster(seeds: Vec<Client>, lent: Option<Arc<LentCluster>>) -> Self {
        Self(Topology::Cluster(Nodes::new(seeds, lent, Options::unlimited())))
    }

    fn server(endpoint: Endpoint) -> Self {
        Self(Topology::Server(Box::new(Server::new(endpoint, false))))
    }

    /// What each master answers to a command that only reads.
    async fn ask_all(&self, command: &Cmd) -> Result<Vec<Result<Value, Error>>, Error> {
        match &self.0 {
            Topology::Server(server) => Ok(vec![server.command(Lane::Reads, command).await]),
            Topology::Cluster(nodes) => cluster::ask_all(nodes, command).await,
        }
    }
}

impl Store for Redis {
    core_through_execute!();

    fn defaults(&self) -> Options {
        Options {
            reads_first: true,
            combines: matches!(self.0, Topology::Server(_)),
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
        match &self.0 {
            Topology::Server(server) => {
                let command = bus::publication(server.endpoint.database(), &message);
                server.command(Lane::Writes, &command).await.map(drop)
            }
            Topology::Cluster(nodes) => {
                cluster::publish(nodes, &bus::publication(0, &message)).await
            }
        }
    }

    async fn listen(&self, listener: Listener) -> Error {
        match &self.0 {
            Topology::Server(server) => {
                let failover = server.failed_over.notified();
                let failover = failover.map(|()| unavailable("Redis has failed over")).boxed();
                let ended = select(failover, bus::listen_on_server(server, listener).boxed()).await;
                ended.factor_first().0
            }
            Topology::Cluster(nodes) => bus::listen_on_cluster(nodes, listener).await,
        }
    }
}

opaque_debug!(Redis);
