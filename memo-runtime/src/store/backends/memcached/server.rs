//! One Memcached server, and the connections to it.

use std::sync::Arc;
use std::time::Duration;

pub(super) use async_memcached::Client;
use async_memcached::Status;
use futures_util::future::BoxFuture;

use crate::store::backends::logins::{LoginError, Logins};
use crate::store::backends::node::{Deadline, Health};
use crate::store::backends::per_runtime::PerRuntime;
use crate::store::backends::pool::{Pool, Source};
use crate::store::errors::{refused, unavailable};
use crate::store::options::Options;
use crate::types::error::{Error, ErrorKind};

/// For each server and runtime. A connection carries one request at a time.
const CONNECTIONS: usize = 8;

pub(super) type Answer<T> = Result<T, async_memcached::Error>;
pub(super) type Connect = Arc<dyn Fn(&str) -> BoxFuture<'static, Answer<Client>> + Send + Sync>;

pub(super) struct Server {
    pub(super) name: String,
    connect: Connect,
    pools: PerRuntime<Arc<Pool<Client>>>,
    logins: Logins,
    pub(super) health: Health,
}

impl Server {
    /// A server whose own circuit breaker starts turned off.
    pub(super) fn new(name: String, connect: Connect) -> Self {
        let health = Health::new(&Options::default().circuit_breaker(0, Duration::ZERO));
        Self { name, connect, pools: PerRuntime::new(), logins: Logins::default(), health }
    }

    /// The inner error is one that the server answered with.
    pub(super) async fn request<T>(
        &self,
        deadline: Deadline,
        is_idempotent: bool,
        send: impl for<'c> Fn(&'c mut Client) -> BoxFuture<'c, Answer<T>>,
    ) -> Result<Answer<T>, Error> {
        let request = async {
            let checkout = self.pools.checkout();
            let pool = checkout.connection.get_or_init(|| async { Pool::new(CONNECTIONS) }).await;
            let mut may_repeat = is_idempotent;
            loop {
                let mut client = pool.get(self, 0).await?;
                match send(&mut client).await {
                    answer @ (Ok(_) | Err(async_memcached::Error::Protocol(_))) => {
                        client.is_reusable = true;
                        return Ok(answer);
                    }
                    Err(error) => {
                        // The server may have restarted, and then the others are dead too.
                        pool.retire_all();
                        if !client.was_idle || !std::mem::take(&mut may_repeat) {
                            return Err(translate(error));
                        }
                    }
                }
            }
        };
        self.health.run(deadline, request, || self.disconnect()).await
    }

    pub(super) fn disconnect(&self) {
        self.pools.clear();
    }
}

impl Source for Server {
    type Connection = Client;

    fn logins(&self) -> &Logins {
        &self.logins
    }

    /// A server at its limit accepts a connection, says so and hangs up. Asking for its version
    /// finds that out before a request is spent on it.
    async fn connect(&self) -> Result<Client, LoginError> {
        let unreachable = |error| LoginError::Unreachable(translate(error));
        let mut client = (self.connect)(&self.name).await.map_err(unreachable)?;
        match client.version().await {
            Ok(text) if text.contains("many open connections") => {
                let problem = "Memcached has too many connections: as many as its option -c allows";
                Err(LoginError::Refused(unavailable(problem)))
            }
            Ok(_) | Err(async_memcached::Error::Protocol(_)) => Ok(client),
            Err(error) => Err(unreachable(error)),
        }
    }

    fn is_closed(client: &Client) -> bool {
        client.is_closed()
    }
}

pub(super) fn translate(error: async_memcached::Error) -> Error {
    match error {
        async_memcached::Error::Protocol(status) if status.to_string().contains("too large") => {
            Error::new(ErrorKind::TooLarge, "the value is larger than Memcached's item size")
        }
        async_memcached::Error::Protocol(Status::Error(async_memcached::ErrorKind::Protocol(
            _,
        ))) => unavailable("the server does not answer as Memcached does"),
        async_memcached::Error::Protocol(_) => {
            refused("Memcached answered with an error; it must be 1.6.10 or later")
        }
        error => unavailable(format!("cannot reach Memcached: {error}")),
    }
}
