//! A Redis URL.

use std::path::PathBuf;

use redis::{
    Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError,
    TlsCertificates,
};

use crate::store::backends::redis::Redis;
use crate::store::backends::redis::endpoint::Endpoint;
use crate::store::backends::redis::login::{at_address, without_delay};
use crate::store::backends::url::Url;
use crate::store::errors::bad_url;
use crate::types::error::Error;

const TLS_PARAMETERS: &[&str] = &["ca_file", "cert_file", "key_file", "insecure", "ssl_cert_reqs"];
const SENTINEL_PARAMETERS: &[&str] = &["sentinel_user", "sentinel_password"];
/// As the `redis` crate spells a socket's login.
const SOCKET_PARAMETERS: &[&str] = &["db", "user", "pass"];

/// `rest` is what follows the scheme's colon.
pub(in crate::store) fn parse(scheme: &str, rest: &str) -> Result<Redis, Error> {
    let (protocol, kind) = scheme.split_once('+').unwrap_or((scheme, ""));
    if matches!(scheme, "unix" | "redis+unix") {
        return socket(rest).map(Redis::from_client);
    }
    let (is_tls, is_sentinel) = (protocol == "rediss", kind == "sentinel");
    let known = [
        &["db"][..],
        if is_tls { TLS_PARAMETERS } else { &[] },
        if is_sentinel { SENTINEL_PARAMETERS } else { &[] },
    ];
    // The `redis` crate's spelling of `insecure=true`.
    let insecure = rest.strip_suffix("#insecure").filter(|_| is_tls);
    let mut url = Url::parse(
        insecure.unwrap_or(rest),
        if is_sentinel { 26379 } else { 6379 },
        &known.concat(),
    )?;
    let name = (is_sentinel && !url.path.is_empty()).then(|| url.path.remove(0));
    let database = database(&url.path, url.parameters.get("db"))?;
    let insecure = insecure.is_some() || is_insecure(&url)?;
    let tls = is_tls.then(|| certificates(&url, insecure)).transpose()?;

    let clients = |login: RedisConnectionInfo| {
        let (host, port) = url.hosts[0].clone();
        let address = match tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let first = client(address, login, tls.clone())?;
        Ok::<Vec<_>, Error>(url.hosts.iter().map(|host| at_address(&first, host.clone())).collect())
    };
    let mut nodes = clients(login(url.user.as_ref(), url.password.as_ref(), database)?)?;
    match (kind, name) {
        ("", _) if nodes.len() == 1 => Ok(Redis::from_client(nodes.remove(0))),
        ("", _) => {
            Err(bad_url("has several hosts, which need `redis+cluster://` or `redis+sentinel://`"))
        }
        ("cluster", _) if database != 0 => {
            Err(bad_url("has a database number, and a cluster has only 0"))
        }
        ("cluster", _) => Ok(Redis::cluster(nodes, None)),
        ("sentinel", Some(name)) => {
            let [user, password] = [0, 1].map(|at| url.parameters.get(SENTINEL_PARAMETERS[at]));
            let sentinels = clients(login(user.filter(|_| password.is_some()), password, 0)?)?;
            Ok(Redis::server(Endpoint::Sentinel {
                sentinels,
                name,
                master: nodes.remove(0).into(),
            }))
        }
        ("sentinel", None) => Err(bad_url("needs the master's name as its path, like `/mymaster`")),
        _ => Err(bad_url(
            "has an unknown word after `+`; the known ones are cluster and sentinel, and unix without TLS",
        )),
    }
}

fn socket(rest: &str) -> Result<Client, Error> {
    let url = Url::parse_socket(rest, SOCKET_PARAMETERS)?;
    let path: PathBuf = ["/"].into_iter().chain(url.path.iter().map(String::as_str)).collect();
    let user = url.user.as_ref().or(url.parameters.get("user"));
    let password = url.password.as_ref().or(url.parameters.get("pass"));
    let login = login(user, password, database(&[], url.parameters.get("db"))?)?;
    client(ConnectionAddr::Unix(path), login, None)
}

fn client(
    address: ConnectionAddr,
    login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
) -> Result<Client, Error> {
    let client = address.into_connection_info().and_then(|info| {
        match (info.set_redis_settings(login), tls) {
            (info, Some(certificates)) => Client::build_with_tls(info, certificates),
            (info, None) => Client::open(info),
        }
    });
    client.map(without_delay).map_err(|error: RedisError| {
        bad_url(format_args!("is refused by the Redis client: {}", error.category()))
    })
}

fn database(path: &[String], parameter: Option<&String>) -> Result<u16, Error> {
    if path.len() > 1 {
        return Err(bad_url("has more in its path than a database number"));
    }
    let number = |text: Option<&String>| {
        let number = text.map(|text| text.parse::<u16>()).transpose();
        number.map_err(|_| bad_url("has a database that is not a number"))
    };
    match (number(path.first())?, number(parameter)?) {
        (Some(one), Some(other)) if one != other => {
            Err(bad_url("has one database in its path, and another in `db`"))
        }
        (one, other) => Ok(one.or(other).unwrap_or(0)),
    }
}

fn login(
    user: Option<&String>,
    password: Option<&String>,
    database: u16,
) -> Result<RedisConnectionInfo, Error> {
    if user.is_some() && password.is_none() {
        return Err(bad_url(
            "has a user without a password; for a password alone, write `:password@`",
        ));
    }
    let login = RedisConnectionInfo::default().set_db(database.into());
    let login = user.into_iter().fold(login, RedisConnectionInfo::set_username);
    Ok(password.into_iter().fold(login, RedisConnectionInfo::set_password))
}

/// Whether any certificate is accepted. `ssl_cert_reqs` is how Python's client spells it.
fn is_insecure(url: &Url) -> Result<bool, Error> {
    let says = |name: &str, yes: &str, no: &str| {
        let value = url.parameters.get(name).map(|value| value.to_ascii_lowercase());
        match value.as_deref().map(|value| value.trim_start_matches("cert_")) {
            Some(value) if value != yes && value != no => {
                Err(bad_url(format_args!("has an `{name}` other than {yes} or {no}")))
            }
            value => Ok(value == Some(yes)),
        }
    };
    Ok(says("insecure", "true", "false")? | says("ssl_cert_reqs", "none", "required")?)
}

fn certificates(url: &Url, insecure: bool) -> Result<TlsCertificates, Error> {
    if insecure && url.parameters.contains_key("ca_file") {
        return Err(bad_url("has a `ca_file`, and also says not to check the certificate"));
    }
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
