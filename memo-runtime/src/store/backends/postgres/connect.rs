//! Where connections come from: a URL's servers, tried as libpq tries them, or the application's pool.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use deadpool_postgres::Object;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::AbortHandle;
use tokio_postgres::config::{Host, SslMode as Encryption};
use tokio_postgres::{AsyncMessage, Client, Config, NoTls, Notification, SimpleQueryMessage};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::store::backends::logins::{LoginError, Logins};
use crate::store::backends::pool::Source;
use crate::store::backends::postgres::errors::{translate_login, translate_pool};
use crate::store::backends::postgres::settings::{Server, Settings, Wanted};
use crate::store::backends::postgres::tls::SslMode;
use crate::store::backends::postgres::tls::fallback::libpq_would_fail;
use crate::types::error::{Error, ErrorKind};

#[derive(Clone)]
pub(super) enum Provider {
    Url(Arc<Settings>),
    Lent(deadpool_postgres::Pool),
}

pub(super) struct Origin {
    pub(super) provider: Provider,
    /// How long all of a URL's servers together may take to accept a connection.
    deadline: Duration,
    logins: Logins,
}

pub(super) enum Connection {
    Own(Own),
    /// `None` once it has been taken out of the application's pool.
    Lent(Option<Box<Object>>),
}

pub(super) struct Own {
    client: Client,
    /// The task that drives the socket. It passes notifications on once there is a sender, and
    /// drops that as it ends.
    driver: AbortHandle,
    notifications: std::sync::Weak<OnceLock<UnboundedSender<Notification>>>,
    is_condemned: bool,
    /// For the separate connection that cancels a statement.
    connector: MakeRustlsConnect,
}

impl Drop for Own {
    /// One that is in order says goodbye by itself. One that hangs would never end.
    fn drop(&mut self) {
        if self.is_condemned {
            self.driver.abort();
        }
    }
}

impl Connection {
    pub(super) fn client(&self) -> &Client {
        match self {
            Self::Own(own) => &own.client,
            Self::Lent(object) => object.as_ref().expect("a condemned connection is not used"),
        }
    }

    /// Has it closed, and not used again by us or by the application.
    pub(super) fn condemn(&mut self) {
        match self {
            Self::Own(own) => own.is_condemned = true,
            Self::Lent(object) => drop(object.take().map(|object| Object::take(*object))),
        }
    }

    /// Asks the server to give up the statement that is running. Closing the connection would not
    /// end a wait for a lock.
    pub(super) fn cancellation(&self) -> impl Future<Output = ()> + use<> {
        let token = self.client().cancel_token();
        let connector = if let Self::Own(own) = self { Some(own.connector.clone()) } else { None };
        async move {
            let _best_effort = match connector {
                Some(connector) => token.cancel_query(connector).await,
                None => token.cancel_query(NoTls).await,
            };
        }
    }

    /// A lent one goes back to the application after each request.
    pub(super) fn can_be_kept(&self) -> bool {
        matches!(self, Self::Own(own) if !own.is_condemned)
    }

    pub(super) fn send_notifications_to(&self, sender: UnboundedSender<Notification>) {
        if let Self::Own(own) = self
            && let Some(slot) = own.notifications.upgrade()
        {
            let _ = slot.set(sender);
        }
    }
}

impl Origin {
    pub(super) fn new(provider: Provider, deadline: Duration) -> Self {
        Self { provider, deadline, logins: Logins::default() }
    }

    pub(super) fn is_lent(&self) -> bool {
        matches!(self.provider, Provider::Lent(_))
    }

    /// The application's pool has a limit of its own.
    pub(super) fn pool_size(&self) -> usize {
        match &self.provider {
            Provider::Url(settings) => settings.pool_size,
            Provider::Lent(pool) => pool.status().max_size.max(1),
        }
    }

    /// Closes the idle connections of the application's pool.
    pub(super) fn retire_idle(&self) {
        if let Provider::Lent(pool) = &self.provider {
            pool.retain(|_, _| false);
        }
    }

    /// The first server that takes the login and is of the kind that is wanted.
    async fn connect_to_any(&self, settings: &Settings) -> Result<Own, LoginError> {
        let servers = settings.servers();
        let share = self.deadline / servers.len() as u32;
        let limit = settings.connect_timeout.map_or(share, |own| own.min(share));
        let (mut second_best, mut failure) = (None, None);
        for server in servers {
            let attempt = tokio::time::timeout(limit, async {
                let own = connect(settings, server).await?;
                Ok((is_wanted(&own.client, settings.wanted).await.map_err(translate_login)?, own))
            });
            let unreachable = |kind, problem| LoginError::Unreachable(Error::new(kind, problem));
            let error = match attempt.await {
                Ok(Ok((true, own))) => return Ok(own),
                Ok(Ok((false, own))) => {
                    second_best =
                        second_best.or((settings.wanted == Wanted::PreferStandby).then_some(own));
                    let problem =
                        "no Postgres server is of the kind that `target_session_attrs` asks for";
                    unreachable(ErrorKind::Unavailable, problem.to_owned())
                }
                Ok(Err(error)) => error,
                Err(_) => unreachable(
                    ErrorKind::Timeout,
                    format!("Postgres took no connection within {limit:?}"),
                ),
            };
            // Keep a refusal over a later error, since it tells the user more.
            if !matches!(failure, Some(LoginError::Refused(_))) {
                failure = Some(error);
            }
        }
        second_best.ok_or_else(|| failure.expect("a URL has a server"))
    }
}

impl Source for Origin {
    type Connection = Connection;

    fn logins(&self) -> &Logins {
        &self.logins
    }

    async fn connect(&self) -> Result<Connection, LoginError> {
        match &self.provider {
            Provider::Url(settings) => self.connect_to_any(settings).await.map(Connection::Own),
            Provider::Lent(pool) => {
                Ok(Connection::Lent(Some(Box::new(pool.get().await.map_err(translate_pool)?))))
            }
        }
    }

    fn is_closed(connection: &Connection) -> bool {
        connection.client().is_closed()
    }

    fn own_connections(&self) -> (usize, usize) {
        let Provider::Lent(pool) = &self.provider else { return (0, 0) };
        let status = pool.status();
        (status.size, status.available)
    }
}

/// `prefer` tries without TLS if it fails with it, and `allow` the other way round.
async fn connect(settings: &Settings, server: &Server) -> Result<Own, LoginError> {
    let mode =
        if matches!(server.host, Host::Tcp(_)) { settings.tls.mode } else { SslMode::Disable };
    let first = match mode {
        SslMode::Disable | SslMode::Allow => Encryption::Disable,
        SslMode::Prefer => Encryption::Prefer,
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => Encryption::Require,
    };
    let config = settings.config_for(server);
    let Failure { error, had_tls } = match log_in(settings, server, &config, first).await? {
        Ok(own) => return Ok(own),
        Err(failure) => failure,
    };
    let was_rejected = error.code().is_some_and(|state| state.code().starts_with("28"));
    let failed_in_tls = error.code().is_none() && (had_tls || error.to_string().contains("TLS"));
    let second = match mode {
        SslMode::Prefer if had_tls && was_rejected => Encryption::Disable,
        SslMode::Prefer
            if failed_in_tls && *settings.tls.versions.start() >= 2 && libpq_would_fail(&error) =>
        {
            tracing::warn!(
                "TLS to Postgres has failed, so `sslmode=prefer` tries without encryption; `require` would not"
            );
            Encryption::Disable
        }
        SslMode::Prefer if error.to_string().contains("TLS") => {
            let error = Error::from(translate_login(error));
            let problem = format!(
                "{error}; libpq might encrypt here, so `sslmode=prefer` does not go on in plain text, which `sslmode=disable` allows"
            );
            return Err(LoginError::Unreachable(Error::new(error.kind(), problem)));
        }
        SslMode::Allow if was_rejected => Encryption::Require,
        _ => return Err(translate_login(error)),
    };
    // The error that says more: the server's own, and of two, that which is not about encryption.
    let is_about_encryption =
        error.as_db_error().is_some_and(|error| error.message().contains("pg_hba.conf"));
    log_in(settings, server, &config, second).await?.map_err(|other| {
        translate_login(if is_about_encryption && other.error.code().is_some() {
            other.error
        } else {
            error
        })
    })
}

struct Failure {
    error: tokio_postgres::Error,
    /// Whether the server had shown a certificate.
    had_tls: bool,
}

/// The outer error is about our own files.
async fn log_in(
    settings: &Settings,
    server: &Server,
    config: &Config,
    encryption: Encryption,
) -> Result<Result<Own, Failure>, LoginError> {
    let connector = settings.tls.connector(server.name(), encryption != Encryption::Disable);
    let (connector, verifier) = connector.map_err(LoginError::Refused)?;
    let (client, mut connection) =
        match config.clone().ssl_mode(encryption).connect(connector.clone()).await {
            Ok(pair) => pair,
            Err(error) => return Ok(Err(Failure { error, had_tls: verifier.was_asked() })),
        };
    let slot = Arc::new(OnceLock::<UnboundedSender<_>>::new());
    let notifications = Arc::downgrade(&slot);
    let driver = tokio::spawn(async move {
        while let Some(Ok(message)) = std::future::poll_fn(|cx| connection.poll_message(cx)).await {
            if let (AsyncMessage::Notification(notification), Some(sender)) = (message, slot.get())
            {
                let _ = sender.send(notification);
            }
        }
    });
    let driver = driver.abort_handle();
    Ok(Ok(Own { client, driver, notifications, is_condemned: false, connector }))
}

async fn is_wanted(client: &Client, wanted: Wanted) -> Result<bool, tokio_postgres::Error> {
    let condition = match wanted {
        Wanted::Any => return Ok(true),
        Wanted::ReadWrite => "current_setting('transaction_read_only') = 'off'",
        Wanted::ReadOnly => "current_setting('transaction_read_only') = 'on'",
        Wanted::Primary => "NOT pg_is_in_recovery()",
        Wanted::Standby | Wanted::PreferStandby => "pg_is_in_recovery()",
    };
    Ok(scalar(client, &format!("SELECT {condition}")).await? == "t")
}

/// The first value that some statements give, as text.
pub(super) async fn scalar(client: &Client, sql: &str) -> Result<String, tokio_postgres::Error> {
    let value = |message: &SimpleQueryMessage| match message {
        SimpleQueryMessage::Row(row) => row.try_get(0).ok()?.map(str::to_owned),
        _ => None,
    };
    Ok(client.simple_query(sql).await?.iter().find_map(value).unwrap_or_default())
}
