//! How a connection to one server is made: directly, through Sentinels, or by the application's
//! cluster client.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, try_join_all};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use redis::aio::{ConnectionLike, MultiplexedConnection, PubSub};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::SingleNodeRoutingInfo;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, Pipeline, RedisError, RedisResult, Value, cmd,
};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::store::backends::logins::LoginError;
use crate::store::backends::per_runtime::PerRuntime;
use crate::store::backends::redis::commands::is_replica;
use crate::store::backends::redis::errors::{
    CLIENT_LIMIT, at_client_limit, translate, unavailable,
};
use crate::types::error::ErrorKind;

/// A host and a port.
pub(super) type Address = (String, u16);

/// How long to wait for the words with which a server turns a connection away.
const GREETING_WAIT: Duration = Duration::from_millis(100);

pub(super) enum Endpoint {
    Direct(Client),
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
        direct: Option<Box<Client>>,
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
            Self::Direct(client) => connect(client).await.map(Wire::Direct),
            Self::Sentinel { sentinels, name, master } => {
                Ok(Wire::Direct(find_master(sentinels, name, master).await?.1))
            }
            Self::Lent { cluster, node, direct } => {
                match (cluster.wire(node.clone()).await, direct) {
                    (Err(_), Some(direct)) => connect(direct).await.map(Wire::Direct),
                    (wire, _) => wire.map_err(|error| LoginError::Unreachable(translate(error))),
                }
            }
        }
    }

    pub(super) async fn subscriber(&self) -> Result<PubSub, LoginError> {
        let client = match self {
            Self::Direct(client) => client,
            Self::Sentinel { sentinels, name, master } => {
                &find_master(sentinels, name, master).await?.0
            }
            Self::Lent { direct: Some(client), .. } => client,
            Self::Lent { .. } => {
                return Err(LoginError::Unreachable(unavailable("there is no node to listen on")));
            }
        };
        log_in(client, client.get_async_pubsub()).await
    }

    pub(super) fn database(&self) -> i64 {
        let of = |client: &Client| client.get_connection_info().redis_settings().db();
        match self {
            Self::Direct(client) => of(client),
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

/// The same client, which sends small packets at once.
pub(super) fn without_delay(client: Client) -> Client {
    let info = client.get_connection_info().clone();
    let settings = info.tcp_settings().clone().set_nodelay(true);
    Client::open(info.set_tcp_settings(settings)).unwrap_or(client)
}

/// The same login and TLS settings, for another server.
pub(super) fn at_address(client: &Client, (host, port): Address) -> Client {
    let info = client.get_connection_info().clone();
    let address = match info.addr().clone() {
        ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
            ConnectionAddr::TcpTls { host, port, insecure, tls_params }
        }
        _ => ConnectionAddr::Tcp(host, port),
    };
    Client::open(info.set_addr(address)).expect("it only keeps what it is given")
}

pub(super) fn address_of(client: &Client) -> Option<Address> {
    match client.get_connection_info().addr() {
        ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
            Some((host.clone(), *port))
        }
        _ => None,
    }
}

/// The store's own deadline covers connecting and each request.
async fn connect(client: &Client) -> Result<MultiplexedConnection, LoginError> {
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    log_in(client, client.get_multiplexed_async_connection_with_config(&config)).await
}

async fn log_in<C>(
    client: &Client,
    login: impl Future<Output = RedisResult<C>>,
) -> Result<C, LoginError> {
    let address = client.get_connection_info().addr();
    if matches!(address, ConnectionAddr::TcpTls { .. }) {
        // rustls panics if the program has two providers and has picked neither. This waits until
        // the first connection, so that a program which picks one at its start can.
        let _picked_already = crate::store::backends::tls::tls_provider().install_default();
    }
    let error = match login.await {
        Ok(connection) => return Ok(connection),
        Err(error) => error,
    };
    let was_dropped = error.is_connection_dropped() && !error.is_connection_refusal();
    let error = translate(error);
    if error == at_client_limit() || was_dropped && is_at_client_limit(address).await {
        return Err(LoginError::Refused(at_client_limit()));
    }
    Err(match error.kind() {
        ErrorKind::Unavailable => LoginError::Unreachable(error),
        _ => LoginError::Refused(error),
    })
}

/// A server at its limit says so and hangs up, and the client reports only the latter. So this
/// connects once more, to listen.
async fn is_at_client_limit(address: &ConnectionAddr) -> bool {
    let mut greeting = [0; 64];
    let listen = async {
        match address {
            ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } => {
                TcpStream::connect((host.as_str(), *port)).await?.read(&mut greeting).await
            }
            #[cfg(unix)]
            ConnectionAddr::Unix(path) => {
                tokio::net::UnixStream::connect(path).await?.read(&mut greeting).await
            }
            _ => Ok(0),
        }
    };
    let _ = tokio::time::timeout(GREETING_WAIT, listen).await;
    String::from_utf8_lossy(&greeting).contains(CLIENT_LIMIT)
}

/// Asks all the Sentinels at once, since one may be frozen, and takes the first server that does
/// not say that it is a replica.
async fn find_master(
    sentinels: &[Client],
    name: &str,
    master: &Client,
) -> Result<(Client, MultiplexedConnection), LoginError> {
    let failed = |error| LoginError::Unreachable(translate(error));
    let not_ready = |reason| LoginError::Unreachable(unavailable(reason));
    let ask = async |sentinel| {
        let mut question = cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(name);
        let address: Option<Address> =
            question.query_async(&mut connect(sentinel).await?).await.map_err(failed)?;
        let address =
            address.ok_or_else(|| not_ready("the Sentinels know no master of that name"))?;
        let client = at_address(master, address);
        let mut connection = connect(&client).await?;
        let hello = connection.req_packed_command(&cmd("HELLO")).await.map_err(failed)?;
        if is_replica(&hello) == Some(true) {
            return Err(not_ready("a failover of Redis is under way"));
        }
        Ok((client, connection))
    };
    first_login(sentinels.iter().map(|sentinel| ask(sentinel).boxed()).collect()).await
}

/// The first of several logins to succeed. If none does, a refusal says more than silence.
pub(super) async fn first_login<C>(
    logins: Vec<BoxFuture<'_, Result<C, LoginError>>>,
) -> Result<C, LoginError> {
    let mut logins: FuturesUnordered<_> = logins.into_iter().collect();
    let mut failure = LoginError::Unreachable(unavailable("there is no Redis server to ask"));
    while let Some(login) = logins.next().await {
        match (login, &failure) {
            (Ok(connection), _) => return Ok(connection),
            (Err(error), LoginError::Unreachable(_)) => failure = error,
            (Err(_), LoginError::Refused(_)) => {}
        }
    }
    Err(failure)
}
