//! The command line.

use std::ffi::OsString;
use std::time::Duration;

use clap::{ArgGroup, Args, Parser, Subcommand};

/// Inspects and invalidates what is in a store.
///
/// Exits with 0, with 1 for a miss, and with 2 for any error.
#[derive(Parser)]
#[command(name = "memo", version)]
pub struct Arguments {
    /// The store: redis://.., postgres://.., sqlite:PATH or memcached://..
    #[arg(long, global = true, value_name = "URL", env = "MEMO_STORE", hide_env_values = true)]
    pub store: Option<String>,
    /// The store that carries invalidations, if the application uses `with_bus`
    #[arg(long, global = true, value_name = "URL", env = "MEMO_BUS", hide_env_values = true)]
    pub bus: Option<String>,
    /// Works inside this namespace. Repeat it for nested ones
    #[arg(long, global = true, value_name = "NAME")]
    pub namespace: Vec<String>,
    /// Prints JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// The deadline of each request
    #[arg(long, global = true, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    pub timeout: Duration,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Prints a raw value as it is, or decodes an entry or a record
    Get(Target),
    /// Stores a raw value
    Set {
        key: String,
        #[arg(allow_negative_numbers = true)]
        value: OsString,
        /// How long to keep it, like "5 min". Default: for ever
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        ttl: Option<Duration>,
    },
    /// Removes a key, and running processes' copies of it
    Del(Target),
    /// Prints the keys that start with a prefix, one on each line
    Keys { prefix: Option<String> },
    /// Prints how long the store keeps a key
    Ttl(Target),
    /// Checks the store, and counts its keys by function
    Stats,
    /// Invalidates a function or a tag, in the store and in running processes
    Invalidate(Invalidation),
    /// The records of #[once]
    #[command(subcommand)]
    Once(Once),
}

#[derive(Args)]
pub struct Target {
    /// A store key, or with --function the call's argument: text, or JSON with an array for several
    #[arg(allow_negative_numbers = true)]
    pub key: String,
    /// The name of a cached function
    #[arg(long, value_name = "NAME")]
    pub function: Option<String>,
    /// That function's `version`. Default: whichever the store lists
    #[arg(long, requires = "function")]
    pub version: Option<String>,
}

#[derive(Args)]
#[command(group(ArgGroup::new("what").required(true).args(["function", "tag"])))]
pub struct Invalidation {
    /// The function's `name`, or its full path
    #[arg(long, value_name = "NAME")]
    pub function: Option<String>,
    /// Only this `version` of it. Default: every one that the store lists
    #[arg(long, conflicts_with = "tag")]
    pub version: Option<String>,
    /// The tag
    #[arg(long)]
    pub tag: Option<String>,
}

#[derive(Subcommand)]
pub enum Once {
    /// Prints a record's state and value
    Show(Record),
    /// Removes a record, so that the next call runs the body. It refuses one that is running
    Clear(Record),
}

#[derive(Args)]
pub struct Record {
    /// The function's `name`, or alone, the record's store key
    pub name: String,
    /// The call's key: text, or JSON with an array for several arguments
    #[arg(allow_negative_numbers = true)]
    pub key: Option<String>,
}

fn duration(text: &str) -> Result<Duration, String> {
    memo_options::parse_duration(text).map_err(|error| error.to_string())
}
