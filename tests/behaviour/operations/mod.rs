//! What an operator uses.

mod admin;
mod audit;
mod dependencies;
mod exporters;
mod hot_keys;
mod observers;
mod once_functions;
mod registry;
mod shutdown;
mod snapshot_streams;
mod snapshots;
mod steering_routes;
mod store_health;
