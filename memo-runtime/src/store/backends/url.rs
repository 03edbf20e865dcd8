//! The URLs of servers. The `url` crate takes only one host, and these take a list.
//!
//! An error never quotes the URL: where a password has a stray `/` or `?`, any part may be
//! a piece of it.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use crate::store::errors::{bad_url, parse_port};
use crate::types::error::Error;

pub(super) struct Url {
    pub(super) user: Option<String>,
    pub(super) password: Option<String>,
    pub(super) hosts: Vec<(String, u16)>,
    pub(super) path: Vec<String>,
    #[cfg_attr(not(feature = "redis"), expect(dead_code, reason = "only Redis has any"))]
    pub(super) parameters: BTreeMap<String, String>,
}

impl Url {
    /// Reads what follows the scheme's colon.
    pub(super) fn parse(text: &str, default_port: u16, known: &[&str]) -> Result<Self, Error> {
        Self::parse_with(text, known, |hosts| {
            hosts.split(',').map(|host| address(host.trim(), default_port)).collect()
        })
    }

    /// The same for a Unix socket, which has a path and no host.
    #[cfg(feature = "redis")]
    pub(super) fn parse_socket(text: &str, known: &[&str]) -> Result<Self, Error> {
        let no_path =
            || bad_url("needs the socket's whole path, like `redis+unix:///run/redis.sock`");
        let text = if text.starts_with("//") { text.to_owned() } else { format!("//{text}") };
        let no_hosts =
            |hosts: &str| matches!(hosts, "" | "localhost").then(Vec::new).ok_or_else(no_path);
        Some(Self::parse_with(&text, known, no_hosts)?)
            .filter(|url| !url.path.is_empty())
            .ok_or_else(no_path)
    }

    fn parse_with(
        text: &str,
        known: &[&str],
        parse_hosts: impl FnOnce(&str) -> Result<Vec<(String, u16)>, Error>,
    ) -> Result<Self, Error> {
        let text = text.strip_prefix("//").ok_or_else(|| bad_url("needs `//` after its scheme"))?;
        let (text, query) = text.split_once('?').unwrap_or((text, ""));
        let (authority, path) = text.split_once('/').unwrap_or((text, ""));
        let (credentials, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let parameter = |pair: &str| match pair.split_once('=') {
            Some((name, value)) if known.contains(&name) => Ok((name.to_owned(), decode(value)?)),
            _ if known.is_empty() => Err(bad_url("has parameters, and this store takes none")),
            _ => Err(bad_url(format_args!(
                "has an unknown parameter; it takes none but {}",
                known.join(", ")
            ))),
        };
        let given = |text: &str| (!text.is_empty()).then(|| decode(text)).transpose();
        Ok(Self {
            user: given(user)?,
            password: given(password)?,
            hosts: parse_hosts(hosts)?,
            path: path
                .split('/')
                .filter(|part| !part.is_empty())
                .map(decode)
                .collect::<Result<_, _>>()?,
            parameters: query
                .split('&')
                .filter(|pair| !pair.is_empty())
                .map(parameter)
                .collect::<Result<_, _>>()?,
        })
    }
}

fn decode(text: &str) -> Result<String, Error> {
    percent_decode_str(text)
        .decode_utf8()
        .map(Into::into)
        .map_err(|_| bad_url("has a percent escape that is not UTF-8"))
}

fn address(text: &str, default_port: u16) -> Result<(String, u16), Error> {
    let (host, port) = match text.strip_prefix('[').and_then(|text| text.split_once(']')) {
        Some((host, rest)) => {
            (host, rest.strip_prefix(':').or(Some(rest).filter(|rest| !rest.is_empty())))
        }
        None => text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port))),
    };
    let port = port.map_or(Ok(default_port), parse_port)?;
    if host.is_empty() || !host.chars().all(|c| c.is_ascii_alphanumeric() || "-._:%".contains(c)) {
        return Err(bad_url("has a host that is missing or not a name or address"));
    }
    Ok((host.to_owned(), port))
}
