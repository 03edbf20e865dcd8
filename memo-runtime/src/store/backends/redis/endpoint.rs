//! How a connection to one server is made: directly, through Sentinels, or by the application's
//! cluster client.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::try_join_all;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::SingleNodeRoutingInfo;
use redis::{Client, Pipeline, RedisError, RedisResult, Value, cmd};

use crate::store::backends::logins::LoginError;
use crate::store::backends::per_runtime::PerRuntime;
use crate::store::backends::redis::errors::{not_ready, unreachable};
use crate::store::backends::redis::login::{Address, Login, Subscribed, first_login};
use crate::store::backends::redis::role;

pub(super) enum Endpoint {
    Direct(Box<Login>),
    /// `master` has the master's login and TLS settings, and any address.
    Sentinel {
        sentinels: Vec<Client>,
        name: String,
        master: Box<Client>,
    },
    /// A node, or any node, of the application's cluster client. `direct` is for a node that
    /// the client does not know, as it knows no master that is yet to own a slot.
    Lent {
        cluster: Arc<LentCluster>,
        node: Option<Address>,
        direct: Option<Box<Login>>,
    },
}

pub(super) struct LentCluster {
    pub(super) client: ClusterClient,
    pub(super) connections: PerRuntime<ClusterConnection>,
}

/// A connection to one server.
#[derive(Clone)]
pub(super) enum Wire {
    Direct(MultiplexedConnection),
    Lent(ClusterConnection, SingleNodeRoutingInfo),
}

impl Wire {
    /// Returns a value for each command, and a server's error as a value. Commands that must go
    /// together come in runs of `together`.
    pub(super) async fn send(
        &self,
        pipeline: &Pipeline,
        together: usize,
    ) -> RedisResult<Vec<Value>> {
        let (cluster, node) = match self {
            Self::Direct(server) => {
                return server.clone().req_packed_commands(pipeline, 0, pipeline.len()).await;
            }
            Self::Lent(cluster, node) => (cluster, node),
        };
        // For a redirected pipeline the client returns one error, and not which commands ran.
        let commands: Vec<_> = pipeline.cmd_iter().collect();
        let send = |run: &[&redis::Cmd]| {
            let mut pipeline = Pipeline::new();
            run.iter().for_each(|&command| _ = pipeline.add_command(command.clone()));
            let (mut cluster, node, count) = (cluster.clone(), node.clone(), run.len());
            async move {
                let values = cluster.route_pipeline(pipeline, 0, count, node).await;
                values.or_else(|error| {
                    Ok::<_, RedisError>(vec![Value::ServerError(error.try_into()?); count])
                })
            }
        };
        let runs: Vec<_> = commands.chunks(together).map(send).collect();
        Ok(try_join_all(runs).await?.concat())
    }
}

impl Endpoint {
    pub(super) async fn connect(&self) -> Result<Wire, LoginError> {
        match self {
            Self::Direct(login) => login.connect().await.map(Wire::Direct),
            Self::Sentinel { sentinels, name, master } => {
                Ok(Wire::Direct(find_master(sentinels, name, master).await?.1))
            }
            Self::Lent { cluster, node, direct } => {
                match (cluster.wire(node.clone()).await, direct) {
                    (Err(_), Some(direct)) => direct.connect().await.map(Wire::Direct),
                    (wire, _) => wire.map_err(unreachable),
                }
            }
        }
    }

    pub(super) async fn subscribe(&self, channel: &str) -> Result<Subscribed, LoginError> {
        let login = match self {
            Self::Direct(login) => login,
            Self::Sentinel { sentinels, name, master } => {
                &find_master(sentinels, name, master).await?.0
            }
            Self::Lent { direct: Some(login), .. } => login,
            Self::Lent { .. } => return Err(not_ready("there is no node to listen on")),
        };
        login.subscribe(channel).await
    }

    pub(super) fn database(&self) -> i64 {
        let of = |client: &Client| client.get_connection_info().redis_settings().db();
        match self {
            Self::Direct(login) => of(&login.client),
            Self::Sentinel { master, .. } => of(master),
            Self::Lent { .. } => 0,
        }
    }
}

impl LentCluster {
    async fn wire(&self, node: Option<Address>) -> RedisResult<Wire> {
        let checkout = self.connections.checkout();
        let connect = || self.client.get_async_connection();
        let cluster = checkout.connection.get_or_try_init(connect).await?.clone();
        let route = node.map_or(SingleNodeRoutingInfo::Random, |(host, port)| {
            SingleNodeRoutingInfo::ByAddress { host, port }
        });
        let wire = Wire::Lent(cluster, route);
        // Only a new connection of the client's finds a node that has joined since.
        wire.send(Pipeline::new().cmd("PING"), 1).await.inspect_err(|_| checkout.discard())?;
        Ok(wire)
    }
}

/// Asks all the Sentinels at once, since one may be frozen, and takes the first server that does
/// not say that it is a replica.
async fn find_master(
    sentinels: &[Client],
    name: &str,
    master: &Client,
) -> Result<(Login, MultiplexedConnection), LoginError> {
    let ask = async |sentinel: &Client| {
        let (mut question, mut sentinel) =
            (cmd("SENTINEL"), Login::new(sentinel.clone()).connect().await?);
        question.arg("get-master-addr-by-name").arg(name);
        let address: Option<Address> =
            question.query_async(&mut sentinel).await.map_err(unreachable)?;
        let address =
            address.ok_or_else(|| not_ready("the Sentinels know no master of that name"))?;
        let login = Login::announced(master, address, sentinels);
        let mut connection = login.connect().await?;
        for question in (0..).map_while(role::question) {
            let reply = connection.req_packed_command(&question).await.map_err(unreachable)?;
            match role::is_replica(&reply) {
                Some(true) => return Err(not_ready("a failover of Redis is under way")),
                Some(false) => break,
                None => {}
            }
        }
        Ok((login, connection))
    };
    first_login(sentinels.iter().map(|sentinel| ask(sentinel).boxed()).collect()).await
}
