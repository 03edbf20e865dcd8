//! Which servers there are, and how to reach the right one.

use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::select_ok;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::cluster::ClusterClient;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisError, RedisResult, TlsCertificates, Value, cmd,
};

use super::Connection;
use crate::Error;
use crate::store::open::bad_url;
use crate::store::url::Url;

const TLS_PARAMETERS: [&str; 3] = ["ca_file", "cert_file", "key_file"];
const SENTINEL_PARAMETERS: [&str; 2] = ["sentinel_user", "sentinel_password"];

pub(super) enum Topology {
    Server(Client),
    Cluster(Box<ClusterClient>, Vec<Client>),
    Sentinel { sentinels: Vec<Client>, name: String, master: Box<Access> },
}

/// All of a client but its address.
#[derive(Clone)]
pub(super) struct Access {
    login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

impl Access {
    fn client(&self, (host, port): (String, u16)) -> RedisResult<Client> {
        let Some(certificates) = self.tls.clone() else {
            return Client::open(
                ConnectionAddr::Tcp(host, port)
                    .into_connection_info()?
                    .set_redis_settings(self.login.clone()),
            );
        };
        let address = ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None };
        Client::build_with_tls(
            address.into_connection_info()?.set_redis_settings(self.login.clone()),
            certificates,
        )
    }
}

fn login(user: Option<&String>, password: Option<&String>) -> RedisConnectionInfo {
    let login =
        user.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(login, RedisConnectionInfo::set_password)
}

fn certificates(url: &Url) -> Result<TlsCertificates, Error> {
    let read = |name| {
        let unreadable =
            |error| bad_url(format_args!("has a `{name}` that cannot be read: {error}"));
        url.parameters.get(name).map(std::fs::read).transpose().map_err(unreadable)
    };
    let client_tls = match (read("cert_file")?, read("key_file")?) {
        (Some(client_cert), Some(client_key)) => Some(ClientTlsConfig { client_cert, client_key }),
        (None, None) => None,
        _ => return Err(bad_url("needs both `cert_file` and `key_file`, or neither")),
    };
    Ok(TlsCertificates { client_tls, root_cert: read("ca_file")? })
}

/// The store's own deadline covers connecting and each request.
async fn connect(client: &Client) -> RedisResult<MultiplexedConnection> {
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    client.get_multiplexed_async_connection_with_config(&config).await
}

pub(super) fn unavailable(reason: &str) -> RedisError {
    std::io::Error::other(reason).into()
}

impl Topology {
    pub(super) fn from_url(scheme: &str, rest: &str, deadline: Duration) -> Result<Self, Error> {
        let (protocol, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
        let (is_tls, is_sentinel) = (protocol == "rediss", kind == "sentinel");
        let known = [
            &TLS_PARAMETERS[..if is_tls { 3 } else { 0 }],
            &SENTINEL_PARAMETERS[..if is_sentinel { 2 } else { 0 }],
        ]
        .concat();
        let mut url = Url::parse(rest, if is_sentinel { 26379 } else { 6379 }, &known)?;
        let name = (is_sentinel && !url.path.is_empty()).then(|| url.path.remove(0));
        let database = match &url.path[..] {
            [] => 0,
            [number] => {
                number.parse::<u16>().map_err(|_| bad_url("has a database that is not a number"))?
            }
            _ => return Err(bad_url("has more in its path than a database number")),
        };
        if url.user.is_some() && url.password.is_none() {
            return Err(bad_url(
                "has a user without a password; for a password alone, write `:password@`",
            ));
        }
        let tls = is_tls.then(|| certificates(&url)).transpose()?;
        let access = Access {
            login: login(url.user.as_ref(), url.password.as_ref()).set_db(database.into()),
            tls,
        };
        let invalid = |error: RedisError| {
            bad_url(format_args!("is refused by the Redis client: {}", error.category()))
        };
        let clients = |access: &Access| {
            url.hosts
                .iter()
                .map(|host| access.client(host.clone()))
                .collect::<RedisResult<Vec<_>>>()
                .map_err(invalid)
        };
        match (kind, name) {
            ("", _) if url.hosts.len() == 1 => Ok(Self::Server(clients(&access)?.remove(0))),
            ("", _) => Err(bad_url(
                "has several hosts, which need `redis+cluster://` or `redis+sentinel://`",
            )),
            ("cluster", _) if database != 0 => {
                Err(bad_url("has a database number, and a cluster has only 0"))
            }
            ("cluster", _) => {
                let nodes = clients(&access)?;
                let builder = ClusterClient::builder(
                    nodes.iter().map(|node| node.get_connection_info().clone()),
                )
                .retries(0)
                // It waits for every node, a frozen one too, and may do so twice.
                .connection_timeout(deadline / 3);
                let builder = access
                    .tls
                    .into_iter()
                    .fold(builder, |builder, certificates| builder.certs(certificates));
                Ok(Self::Cluster(Box::new(builder.build().map_err(invalid)?), nodes))
            }
            ("sentinel", Some(name)) => {
                let [user, password] = SENTINEL_PARAMETERS.map(|name| url.parameters.get(name));
                let sentinels =
                    clients(&Access { login: login(user, password), tls: access.tls.clone() })?;
                Ok(Self::Sentinel { sentinels, name, master: Box::new(access) })
            }
            ("sentinel", None) => {
                Err(bad_url("needs the master's name as its path, like `/mymaster`"))
            }
            _ => Err(bad_url(
                "has an unknown word after `+`; the known ones are cluster and sentinel",
            )),
        }
    }

    pub(super) fn database(&self) -> i64 {
        match self {
            Self::Server(client) => client.get_connection_info().redis_settings().db(),
            Self::Cluster(..) => 0,
            Self::Sentinel { master, .. } => master.login.db(),
        }
    }

    pub(super) async fn connect(&self) -> RedisResult<Connection> {
        self.prepare_tls();
        Ok(match self {
            Self::Server(client) => Connection::Server(connect(client).await?),
            Self::Cluster(client, _) => Connection::Cluster(client.get_async_connection().await?),
            Self::Sentinel { sentinels, name, master } => {
                Connection::Server(find_master(sentinels, name, master).await?.1)
            }
        })
    }

    /// A connection of its own to a node that the cluster's client does not know.
    pub(super) async fn connect_to(
        &self,
        host: String,
        port: u16,
    ) -> RedisResult<MultiplexedConnection> {
        let Self::Cluster(_, nodes) = self else { return Err(unavailable("this is no cluster")) };
        let known = nodes
            .first()
            .ok_or_else(|| unavailable("a key has moved to a new node"))?
            .get_connection_info();
        let address = match known.addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        };
        connect(&Client::open(known.clone().set_addr(address))?).await
    }

    /// A cluster's nodes pass every message on to all, so whichever answers first will do.
    pub(super) async fn subscriber(&self) -> RedisResult<PubSub> {
        self.prepare_tls();
        match self {
            Self::Server(client) => client.get_async_pubsub().await,
            Self::Cluster(_, nodes) if nodes.is_empty() => {
                Err(unavailable("there is no node to listen on"))
            }
            Self::Cluster(_, nodes) => Ok(select_ok(
                nodes.iter().map(|node| node.get_async_pubsub().boxed()).collect::<Vec<_>>(),
            )
            .await?
            .0),
            Self::Sentinel { sentinels, name, master } => {
                find_master(sentinels, name, master).await?.0.get_async_pubsub().await
            }
        }
    }

    /// rustls panics if the program has two providers and has picked neither. This waits until
    /// the first connection, so that a program which picks one at its start can.
    fn prepare_tls(&self) {
        let clients = match self {
            Self::Server(client) => std::slice::from_ref(client),
            Self::Cluster(_, clients) | Self::Sentinel { sentinels: clients, .. } => clients,
        };
        if clients.iter().any(|client| {
            matches!(client.get_connection_info().addr(), ConnectionAddr::TcpTls { .. })
        }) {
            let _picked_already = crate::store::tls_provider().install_default();
        }
    }
}

/// Asks all the Sentinels at once, since one may be frozen, and takes the first server that
/// agrees that it is the master.
async fn find_master(
    sentinels: &[Client],
    name: &str,
    access: &Access,
) -> RedisResult<(Client, MultiplexedConnection)> {
    let ask = async |sentinel| {
        let mut sentinel = connect(sentinel).await?;
        let address: Option<(String, u16)> = cmd("SENTINEL")
            .arg("get-master-addr-by-name")
            .arg(name)
            .query_async(&mut sentinel)
            .await?;
        let client = access.client(
            address.ok_or_else(|| unavailable("the Sentinels know no master of that name"))?,
        )?;
        let mut connection = connect(&client).await?;
        let role: Vec<Value> = cmd("ROLE").query_async(&mut connection).await?;
        let is_master = matches!(role.first(), Some(Value::BulkString(role)) if role == b"master");
        if is_master {
            Ok((client, connection))
        } else {
            Err(unavailable("a failover is under way"))
        }
    };
    Ok(select_ok(sentinels.iter().map(|sentinel| ask(sentinel).boxed()).collect::<Vec<_>>())
        .await?
        .0)
}
