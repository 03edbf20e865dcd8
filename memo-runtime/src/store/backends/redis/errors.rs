//! Redis's errors as ours. Its own words can quote keys and values, so only its code is passed on.

use redis::{RedisError, ServerErrorKind};

use crate::store::backends::logins::LoginError;
use crate::store::errors::{refused, unavailable};
use crate::types::error::{Error, ErrorKind};

pub(super) fn at_client_limit() -> Error {
    unavailable("Redis has as many connections as its `maxclients` allows")
}

/// What a server says as it turns a connection away for that.
pub(super) const CLIENT_LIMIT: &str = "max number of clients";

pub(super) fn says(error: &RedisError, words: &str) -> bool {
    error.detail().is_some_and(|detail| detail.contains(words))
}

/// Whether a login has failed only because the certificate lacks the name that was asked for.
pub(super) fn is_for_other_name(error: &Error) -> bool {
    let message = error.to_string();
    ["not valid for name", "NotValidForName"].iter().any(|words| message.contains(words))
}

/// Whether the server that answered is a replica.
pub(super) fn is_from_replica(error: &RedisError) -> bool {
    matches!(error.code(), Some("READONLY" | "MASTERDOWN"))
}

/// A failure on the way to a connection that is no refusal of the login.
pub(super) fn unreachable(error: RedisError) -> LoginError {
    LoginError::Unreachable(translate(error))
}

pub(super) fn not_ready(reason: &'static str) -> LoginError {
    LoginError::Unreachable(unavailable(reason))
}

pub(super) fn translate(error: RedisError) -> Error {
    use ServerErrorKind::{Ask, BusyLoading, ClusterDown, MasterDown, Moved, ReadOnly, TryAgain};
    let code = error.code().unwrap_or("an error");
    match error.kind() {
        redis::ErrorKind::Io if error.to_string().contains("invalid peer certificate") => {
            let cure = "name its authority with `ca_file`, or accept any with `insecure=true`";
            unavailable(format!("cannot reach Redis: {error}; {cure}"))
        }
        redis::ErrorKind::Io => unavailable(format!("cannot reach Redis: {error}")),
        _ if says(&error, CLIENT_LIMIT) => at_client_limit(),
        redis::ErrorKind::AuthenticationFailed => {
            refused("Redis refused the user name or password")
        }
        redis::ErrorKind::Server(Ask | Moved) => {
            unavailable("Redis is a node of a Cluster, whose URL starts with `redis+cluster://`")
        }
        redis::ErrorKind::Server(BusyLoading | ClusterDown | MasterDown | ReadOnly | TryAgain) => {
            unavailable(format!("Redis is not ready: {code}"))
        }
        _ if error.detail().is_some_and(|detail| detail.starts_with("syntax error")) => {
            Error::new(ErrorKind::Unsupported, "this store needs Redis 7.0 or later")
        }
        _ if says(&error, "DB index is out of range") => {
            refused("Redis has no database of that number")
        }
        _ if code == "WRONGTYPE" => {
            Error::new(ErrorKind::InvalidData, "the key holds a Redis type other than a string")
        }
        _ if code == "OOM" => refused("Redis is full: it answered with OOM"),
        _ if code == "NOAUTH" => refused("Redis needs a password: it answered with NOAUTH"),
        redis::ErrorKind::Server(_) | redis::ErrorKind::Extension => {
            refused(format!("Redis answered with {code}"))
        }
        redis::ErrorKind::InvalidClientConfig => {
            Error::new(ErrorKind::InvalidConfig, format!("cannot connect to Redis: {error}"))
        }
        _ => unavailable(format!("cannot use Redis: {}", error.category())),
    }
}
