//! The built-in stores, and the code that they share for URLs and connections.

#[cfg(any(feature = "memcached", feature = "postgres", feature = "redis"))]
mod logins;
#[cfg(feature = "memcached")]
pub(crate) mod memcached;
pub(crate) mod memory;
#[cfg(feature = "test-util")]
pub(crate) mod mock;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod node;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod per_runtime;
#[cfg(any(feature = "memcached", feature = "postgres"))]
mod pool;
#[cfg(feature = "postgres")]
pub(crate) mod postgres;
#[cfg(feature = "redis")]
pub(crate) mod redis;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
#[cfg(any(feature = "postgres", feature = "redis"))]
mod tls;
#[cfg(any(feature = "memcached", feature = "redis"))]
mod url;
