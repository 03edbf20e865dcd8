//! From a URL to a store.

use crate::store::backends;
use crate::store::errors::bad_url;
use crate::store::handle::SharedStore;
use crate::store::options::Options;
use crate::types::error::Error;

/// Makes a store from a URL. It connects on first use, so this fits in a static.
///
/// | URL | Feature |
/// |---|---|
/// | `memory:` | `store` |
/// | `redis://user:password@host:6379/0` | `redis` |
/// | `redis+unix://user:password@/run/redis.sock?db=0` | `redis` |
/// | `redis+cluster://user:password@host:7000,host:7001` | `redis` |
/// | `redis+sentinel://user:password@host:26379,host:26380/master-name/0` | `redis` |
/// | `postgres://user:password@host:5432/database?sslmode=verify-full&table=memo_store` | `postgres` |
/// | `sqlite:cache.db?max_size=1GiB` | `sqlite` |
/// | `memcached://host:11211,host:11212` | `memcached` |
///
/// For TLS to Redis, write `rediss` in place of `redis`. Each `memory:` is a new store. Quotes
/// around the URL, which some readers of env files leave in place, are ignored.
///
/// # Errors
///
/// [`InvalidConfig`](crate::ErrorKind::InvalidConfig), with the cause. It never shows the password.
pub fn open(url: &str) -> Result<SharedStore, Error> {
    open_with(url, Options::default())
}

/// [`open`], with other limits.
///
/// # Errors
///
/// As [`open`].
pub fn open_with(url: &str, options: Options) -> Result<SharedStore, Error> {
    let is_scheme =
        |(scheme, _): &(&str, &str)| scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+');
    let (scheme, rest) = unquoted(url)?.split_once(':').filter(is_scheme).unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase().replace("valkey", "redis");
    match scheme.split('+').next().unwrap_or_default() {
        "memory" if rest.trim_start_matches('/').is_empty() => {
            Ok(SharedStore::with_options(backends::memory::Memory::new(), options))
        }
        "memory" => Err(bad_url("has text after `memory:`, which takes none")),
        #[cfg(feature = "redis")]
        "redis" | "rediss" | "unix" => {
            Ok(SharedStore::with_options(backends::redis::url::parse(&scheme, rest)?, options))
        }
        #[cfg(feature = "postgres")]
        "postgres" | "postgresql" => {
            Ok(SharedStore::with_options(backends::postgres::Postgres::from_url(rest)?, options))
        }
        #[cfg(feature = "sqlite")]
        "sqlite" | "sqlite3" => {
            Ok(SharedStore::with_options(backends::sqlite::Sqlite::from_url(rest)?, options))
        }
        #[cfg(feature = "memcached")]
        "memcached" | "memcache" => {
            let options =
                options.or(&Options::default().max_value_size(backends::memcached::MAX_VALUE_SIZE));
            Ok(SharedStore::with_options(backends::memcached::Memcached::from_url(rest)?, options))
        }
        other => Err(
            match ["redis", "postgres", "sqlite", "memcached"]
                .into_iter()
                .find(|feature| other.starts_with(feature) && other.len() <= feature.len() + 2)
            {
                Some(feature) => bad_url(format_args!(
                    "needs the `{feature}` feature of memo-runtime, and `{feature}:` at its start"
                )),
                None => bad_url(
                    "does not start with a known scheme: memory:, redis://, rediss://, redis+cluster://, redis+sentinel://, postgres://, sqlite: or memcached://",
                ),
            },
        ),
    }
}

/// A URL without the spaces and the pair of quotes around it.
pub(crate) fn unquoted(url: &str) -> Result<&str, Error> {
    let url = url.trim_start_matches('\u{feff}').trim();
    match url.chars().next() {
        Some(quote @ ('"' | '\'' | '`')) => url[1..]
            .strip_suffix(quote)
            .map(str::trim)
            .ok_or_else(|| bad_url("starts with a quote, and does not end with one")),
        _ => Ok(url),
    }
}
