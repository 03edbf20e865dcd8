//! Opening one connection to a server whose address is known.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::{BoxStream, FuturesUnordered};
use futures_util::{StreamExt, future, stream};
use redis::aio::{MultiplexedConnection, PubSubSink};
use redis::io::AsyncDNSResolver;
use redis::{
    AsyncConnectionConfig, Client, ConnectionAddr, Msg, ProtocolVersion, PushKind, RedisFuture,
    RedisResult, Value, cmd,
};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use crate::store::backends::logins::LoginError;
use crate::store::backends::redis::errors::{
    CLIENT_LIMIT, at_client_limit, is_for_other_name, not_ready, translate, unreachable,
};
use crate::types::error::ErrorKind;

/// A host and a port.
pub(super) type Address = (String, u16);

/// How long to wait for the words with which a server turns a connection away.
const GREETING_WAIT: Duration = Duration::from_millis(100);

/// How to connect to one server.
pub(super) struct Login {
    pub(super) client: Client,
    /// Other names that its certificate may have: those that the user gave, for a server that
    /// another has announced by its address.
    aliases: Vec<String>,
}

/// A connection that listens on a channel.
pub(super) enum Subscription {
    Resp2(PubSubSink),
    Resp3(MultiplexedConnection),
}

/// A subscription, and what it hears until its connection ends.
pub(super) type Subscribed = (Subscription, BoxStream<'static, Msg>);

impl Login {
    pub(super) fn new(client: Client) -> Self {
        Self { client, aliases: Vec::new() }
    }

    /// For a server at `address`, with the settings of `like`. `named` are the servers that the user named.
    pub(super) fn announced(like: &Client, address: Address, named: &[Client]) -> Self {
        let mut aliases: Vec<_> = named.iter().filter_map(address_of).map(|own| own.0).collect();
        aliases.retain(|host| *host != address.0);
        aliases.dedup();
        Self { client: at_address(like, address), aliases }
    }

    pub(super) async fn connect(&self) -> Result<MultiplexedConnection, LoginError> {
        let (client, config) = (&self.client, without_timeouts());
        match log_in(client, client.get_multiplexed_async_connection_with_config(&config)).await {
            Err(error) => self.connect_by_alias(error, client, config).await,
            connection => connection,
        }
    }

    pub(super) async fn subscribe(&self, channel: &str) -> Result<Subscribed, LoginError> {
        let error = match log_in(&self.client, self.client.get_async_pubsub()).await {
            Ok(connection) => {
                let (mut sink, messages) = connection.split();
                sink.subscribe(channel).await.map_err(unreachable)?;
                return Ok((Subscription::Resp2(sink), messages.boxed()));
            }
            Err(error) => error,
        };
        // Only the crate's usual connection can check another name, and that listens only in RESP3.
        let info = self.client.get_connection_info().clone();
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let client = Client::open(info.set_redis_settings(settings)).map_err(unreachable)?;
        let (sender, mut pushes) = tokio::sync::mpsc::unbounded_channel();
        let config = without_timeouts().set_push_sender(sender);
        let mut connection = self.connect_by_alias(error, &client, config).await?;
        connection.subscribe(channel).await.map_err(unreachable)?;
        let messages = stream::poll_fn(move |cx| pushes.poll_recv(cx))
            .take_while(|push| future::ready(push.kind != PushKind::Disconnection))
            .filter_map(|push| future::ready(Msg::from_push_info(push)));
        Ok((Subscription::Resp3(connection), messages.boxed()))
    }

    /// Tries the other names, for as long as the certificate's name is all that is wrong.
    async fn connect_by_alias(
        &self,
        mut failure: LoginError,
        client: &Client,
        config: AsyncConnectionConfig,
    ) -> Result<MultiplexedConnection, LoginError> {
        let Some((host, port)) = address_of(client) else { return Err(failure) };
        let config = config.set_dns_resolver(Always(host));
        for alias in &self.aliases {
            if !matches!(&failure, LoginError::Unreachable(error) if is_for_other_name(error)) {
                break;
            }
            let named = at_address(client, (alias.clone(), port));
            let login = named.get_multiplexed_async_connection_with_config(&config);
            match log_in(client, login).await {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }
}

impl Subscription {
    pub(super) async fn ping(&mut self) -> RedisResult<Value> {
        match self {
            Self::Resp2(sink) => sink.ping().await,
            Self::Resp3(connection) => cmd("PING").query_async(connection).await,
        }
    }
}

/// Resolves every name as this host.
struct Always(String);

impl AsyncDNSResolver for Always {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(tokio::net::lookup_host((&*self.0, port)).await?) as _) })
    }
}

/// The store's own deadline covers connecting and each request.
fn without_timeouts() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None)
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

/// The first of several logins to succeed. If none does, a refusal says more than silence.
pub(super) async fn first_login<C>(
    logins: Vec<BoxFuture<'_, Result<C, LoginError>>>,
) -> Result<C, LoginError> {
    let mut logins: FuturesUnordered<_> = logins.into_iter().collect();
    let mut failure = not_ready("there is no Redis server to ask");
    while let Some(login) = logins.next().await {
        match (login, &failure) {
            (Ok(connection), _) => return Ok(connection),
            (Err(error), LoginError::Unreachable(_)) => failure = error,
            (Err(_), LoginError::Refused(_)) => {}
        }
    }
    Err(failure)
}
