//! Tests against real servers, which they start on free loopback ports and stop again.

mod memcached;
mod once_race;
mod postgres;
mod process;
mod redis;
mod redis_fleet;
mod soak;
mod sqlite;
