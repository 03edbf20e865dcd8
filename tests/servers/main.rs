//! Tests against real servers, which they start on free loopback ports and stop again.

mod caches;
mod cancelled;
mod follow;
mod graphs;
mod line;
mod memcached;
mod once_race;
mod postgres;
mod postgres_bus;
mod postgres_chains;
mod postgres_limits;
mod postgres_pooler;
mod postgres_tls;
mod postgres_urls;
mod process;
mod redis;
mod redis_bus;
mod redis_cluster;
mod redis_failover;
mod redis_fleet;
mod redis_limits;
mod redis_load;
mod redis_tls;
mod soak;
mod sqlite;
mod sweep;
