//! What each parameter of a Postgres URL means here.
//!
//! One that only tunes may be ignored. One that protects is honoured, or refused by its name.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{ChannelBinding, Host, LoadBalanceHosts, SslNegotiation};

use crate::store::backends::postgres::password_file;
use crate::store::backends::postgres::table::DEFAULT_TABLE;
use crate::store::backends::postgres::tls::{SslMode, Tls};
use crate::store::backends::postgres::url::Parameters;
use crate::store::errors::{bad_url, parse_port};
use crate::types::error::Error;

const DEFAULT_POOL_SIZE: usize = 4;
const DEFAULT_PORT: u16 = 5432;

/// Where packages of Postgres put its socket.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

const IGNORED: &[&str] = &[
    // Parameters of libpq.
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "max_protocol_version",
    "sslcompression",
    "sslkeylogfile",
    "tty",
    "authtype",
    // What hosts and other clients add.
    "connection_limit",
    "max_connection_lifetime",
    "max_idle_connection_lifetime",
    "pgbouncer",
    "pool_max_conns",
    "pool_min_conns",
    "pool_mode",
    "pool_timeout",
    "prepareThreshold",
    "prepared_statements",
    "schema",
    "socket_timeout",
    "statement-cache-capacity",
    "statement_cache_size",
    "supa",
    "uselibpqcompat",
    "workaround",
];

const REFUSED: &[&str] = &[
    "oauth_ca_file",
    "oauth_client_id",
    "oauth_client_secret",
    "oauth_issuer",
    "oauth_scope",
    "require_auth",
    "requirepeer",
    "scram_client_key",
    "scram_server_key",
    "service",
    "servicefile",
    "sslcrl",
    "sslcrldir",
];

/// libpq refuses these if they are empty, as they are where a template's variable was not set. An
/// empty one would also hide its own variable.
const NEVER_EMPTY: &[&str] = &[
    "channel_binding",
    "gssencmode",
    "service",
    "sslaccept",
    "sslcertmode",
    "sslmode",
    "sslnegotiation",
    "target_session_attrs",
];

/// libpq's variables for secrets and for protection, which count where the URL says nothing.
const ALWAYS_INHERITED: &[(&str, &str)] = &[
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslsni", "PGSSLSNI"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
];

/// Those that say where the database is. They count only for a URL without a host, so that a
/// variable which is meant for the application's own database never moves the store.
const INHERITED_WITHOUT_HOST: &[(&str, &str)] = &[
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("dbname", "PGDATABASE"),
    ("options", "PGOPTIONS"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
];

/// `target_session_attrs`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wanted {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub(super) struct Server {
    pub(super) host: Host,
    /// Where to connect, if `host` is only the name in the certificate.
    address: Option<IpAddr>,
    port: u16,
}

impl Server {
    /// What its certificate and the password file call it.
    pub(super) fn name(&self) -> &str {
        match &self.host {
            Host::Tcp(name) => name,
            #[cfg(unix)]
            Host::Unix(folder) => folder
                .to_str()
                .filter(|folder| !SOCKET_FOLDERS.contains(folder))
                .unwrap_or("localhost"),
        }
    }
}

pub(super) struct Settings {
    /// What all servers have in common.
    config: Config,
    servers: Vec<Server>,
    pub(super) wanted: Wanted,
    /// The time allowed for connecting to each server.
    pub(super) connect_timeout: Option<Duration>,
    pub(super) tls: Tls,
    password_file: Option<PathBuf>,
    pub(super) table: String,
    pub(super) pool_size: usize,
}

impl Settings {
    pub(super) fn new(mut url: Parameters) -> Result<Self, Error> {
        let location =
            if url.has("host") || url.has("hostaddr") { &[] } else { INHERITED_WITHOUT_HOST };
        for (name, variable) in ALWAYS_INHERITED.iter().chain(location) {
            url.default_from(name, variable);
        }
        url.default_from_requiressl();
        refuse_what_cannot_be_honoured(&mut url)?;
        let (tls, mut config) = (Tls::new(&mut url)?, config(&mut url)?);
        if tls.is_direct {
            config.ssl_negotiation(SslNegotiation::Direct);
        }
        let kinds = [
            ("any", Wanted::Any),
            ("read-write", Wanted::ReadWrite),
            ("read-only", Wanted::ReadOnly),
            ("primary", Wanted::Primary),
            ("standby", Wanted::Standby),
            ("prefer-standby", Wanted::PreferStandby),
        ];
        let settings = Self {
            config,
            servers: servers(&mut url, tls.mode)?,
            wanted: url.take_one_of("target_session_attrs", &kinds)?.unwrap_or(Wanted::Any),
            connect_timeout: url.take_number("connect_timeout")?.map(seconds),
            tls,
            password_file: url
                .take("passfile")
                .map(PathBuf::from)
                .or_else(|| Some(std::env::home_dir()?.join(".pgpass"))),
            table: table(&mut url)?,
            pool_size: pool_size(&mut url)?,
        };
        IGNORED.iter().for_each(|name| drop(url.take_bytes(name)));
        match url.is_empty() {
            true => Ok(settings),
            false => Err(bad_url(
                "has a parameter that neither libpq nor this store knows (in a password, write `@` as %40)",
            )),
        }
    }

    /// The servers, in the order to try them in.
    pub(super) fn servers(&self) -> Vec<&Server> {
        let mut servers: Vec<_> = self.servers.iter().collect();
        if self.config.get_load_balance_hosts() == LoadBalanceHosts::Random {
            fastrand::shuffle(&mut servers);
        }
        servers
    }

    /// It reads the password file each time, so a password that is rotated there is picked up.
    pub(super) fn config_for(&self, server: &Server) -> Config {
        let mut config = self.config.clone();
        match &server.host {
            Host::Tcp(name) => config.host(name),
            #[cfg(unix)]
            Host::Unix(folder) => config.host_path(folder),
        };
        config.port(server.port);
        server.address.map(|address| config.hostaddr(address));
        if let (None, Some(file)) = (config.get_password(), &self.password_file) {
            let user = config
                .get_user()
                .map(str::to_owned)
                .or_else(|| std::env::var("USER").ok())
                .unwrap_or_default();
            let login = [
                server.name(),
                &server.port.to_string(),
                config.get_dbname().unwrap_or(&user),
                &user,
            ];
            password_file::find(file, login).map(|password| config.password(password));
        }
        config
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

fn refuse_what_cannot_be_honoured(url: &mut Parameters) -> Result<(), Error> {
    let refuse = |name: &str, reason: &str| {
        let variable = ALWAYS_INHERITED.iter().find(|(own, _)| *own == name);
        let or_variable = variable.map(|(_, own)| format!(" (or the environment has `{own}`)"));
        bad_url(format_args!("has `{name}`{}, {reason}", or_variable.unwrap_or_default()))
    };
    if let Some(name) = NEVER_EMPTY.iter().find(|name| url.is_given(name) && !url.has(name)) {
        return Err(refuse(name, "and it is empty; give it a value, or leave it out"));
    }
    if let Some(name) = REFUSED.iter().find(|name| url.take_bytes(name).is_some()) {
        return Err(refuse(name, "which this store cannot honour"));
    }
    url.take_one_of("gssencmode", &[("disable", ()), ("prefer", ())])?;
    url.take_one_of("min_protocol_version", &[("3.0", ())])?;
    url.take_one_of("replication", &["false", "off", "no", "0"].map(|word| (word, ())))?;
    Ok(())
}

fn config(url: &mut Parameters) -> Result<Config, Error> {
    let mut config = Config::new();
    url.take("user").map(|user| config.user(user));
    url.take_bytes("password").map(|password| config.password(password));
    url.take("dbname").map(|name| config.dbname(name));
    url.take("options").map(|options| config.options(options));
    let names = [url.take("application_name"), url.take("fallback_application_name")];
    names.into_iter().flatten().next().map(|name| config.application_name(name));
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    url.take_one_of("channel_binding", &bindings)?.map(|binding| config.channel_binding(binding));

    let has_keepalives = !url.has("keepalives") | url.take_number("keepalives")?.is_some();
    config.keepalives(has_keepalives);
    url.take_number("keepalives_idle")?.map(|idle| config.keepalives_idle(seconds(idle)));
    url.take_number("keepalives_interval")?
        .map(|interval| config.keepalives_interval(seconds(interval)));
    // The second is how tokio-postgres spells the first.
    for name in ["keepalives_count", "keepalives_retries"] {
        url.take_number(name)?.map(|count| config.keepalives_retries(count));
    }
    url.take_number("tcp_user_timeout")?
        .map(|millis| config.tcp_user_timeout(Duration::from_millis(millis.into())));
    let orders = [("disable", LoadBalanceHosts::Disable), ("random", LoadBalanceHosts::Random)];
    url.take_one_of("load_balance_hosts", &orders)?.map(|order| config.load_balance_hosts(order));
    Ok(config)
}

fn servers(url: &mut Parameters, mode: SslMode) -> Result<Vec<Server>, Error> {
    let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
        url.take(name)
            .map_or(Vec::new(), |list| list.split(',').map(|part| part.trim().to_owned()).collect())
    });
    let count = hosts.len().max(addresses.len()).max(1);
    if ![0, count].contains(&hosts.len())
        || ![0, count].contains(&addresses.len())
        || ![0, 1, count].contains(&ports.len())
    {
        return Err(bad_url("has lists of `host`, `hostaddr` and `port` whose lengths differ"));
    }
    let server = |at: usize| {
        let given = |list: &[String]| {
            list.get(at.min(list.len().saturating_sub(1))).filter(|part| !part.is_empty()).cloned()
        };
        let port = given(&ports).map_or(Ok(DEFAULT_PORT), |port| parse_port(&port))?;
        let address = given(&addresses).map(|address| address.parse::<IpAddr>()).transpose();
        let address = address.map_err(|_| bad_url("has a `hostaddr` that is no IP address"))?;
        let named = given(&hosts).filter(|host| address.is_none() || !host.starts_with('/'));
        if mode == SslMode::VerifyFull && named.is_none() && address.is_some() {
            return Err(bad_url(
                "has a `hostaddr` without a `host`, and `sslmode=verify-full` needs the name to check",
            ));
        }
        let host =
            named.or(address.map(|address| address.to_string())).or_else(|| local_socket(port));
        let host =
            host.ok_or_else(|| bad_url("has no host, and there is no socket of a local Postgres"))?;
        Ok(Server { host: host_of(host)?, address, port })
    };
    (0..count).map(server).collect()
}

fn local_socket(port: u16) -> Option<String> {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    SOCKET_FOLDERS.into_iter().find(has_socket).map(str::to_owned)
}

fn host_of(text: String) -> Result<Host, Error> {
    match text.chars().next() {
        #[cfg(unix)]
        Some('/') => Ok(Host::Unix(text.into())),
        // In libpq, a socket in Linux's abstract namespace.
        #[cfg(target_os = "linux")]
        Some('@') => Ok(Host::Unix(text.replacen('@', "\0", 1).into())),
        _ if text.contains('@') => {
            Err(bad_url("has an `@` in its host (in a password, write it as %40)"))
        }
        _ => Ok(Host::Tcp(text)),
    }
}

fn table(url: &mut Parameters) -> Result<String, Error> {
    let is_empty = url.is_given("table") && !url.has("table");
    let name = url.take("table").unwrap_or_else(|| DEFAULT_TABLE.to_owned());
    let is_legal = |part: &str| (1..=63).contains(&part.len()) && !part.contains('\0');
    match !is_empty && name.splitn(2, '.').all(is_legal) {
        true => Ok(name),
        false => Err(bad_url("has a `table` whose name is empty or longer than 63 bytes")),
    }
}

fn pool_size(url: &mut Parameters) -> Result<usize, Error> {
    let size = url.take("pool_size").map_or(Some(DEFAULT_POOL_SIZE), |size| size.parse().ok());
    size.filter(|size| (1..=1_000).contains(size))
        .ok_or_else(|| bad_url("has a `pool_size` that is no number from 1 to 1000"))
}
