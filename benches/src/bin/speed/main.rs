//! The speed and memory benchmarks, as Markdown tables.

mod calls;
mod compile;
mod contenders;
mod extremes;
mod filling;
mod follow;
mod gather;
mod generated;
mod in_process;
mod observed;
mod recursion;
mod redis_load;
mod redis_server;
mod size;
mod small_caches;
mod stack;
mod stores;

use anyhow::Result;
use clap::{Parser, Subcommand};

/// Runs one benchmark, or without a name all of them.
#[derive(Parser)]
struct Arguments {
    #[command(subcommand)]
    only: Option<Benchmark>,
}

#[derive(Subcommand)]
enum Benchmark {
    /// Hits on 1 and 2 threads.
    Hits,
    /// Hits with an observer, and with `hot_keys`.
    Observed,
    /// Evicting misses.
    Misses,
    /// A full cache with 90% and 75% hits, on 2 threads.
    Mixed,
    /// A sync recursion from cold.
    Recursion,
    /// The stack that a level of recursion takes in a debug build.
    Stack,
    /// The 99.9th-percentile call while a cache fills.
    Filling,
    /// Memory and pauses at 1M entries.
    Million,
    /// The same at 10M entries.
    TenMillion,
    /// A million entries that expire together.
    Expiry,
    /// 100,000 waiters on one key.
    Waiters,
    /// 1,000 functions with one entry each.
    SmallCaches,
    /// The `memory:` store and `once` records in memory, on 1 and 2 threads.
    InProcess,
    /// Hits with Redis behind the cache. Needs `redis-server`.
    Stores,
    /// 64 tasks on one Redis, against plain GET and SETEX. Needs `redis-server`.
    RedisLoad,
    /// Hits, invalidations and memory with `follow`.
    Follow,
    /// `gather` against async-graphql's `DataLoader`. Needs Postgres.
    Gather,
    /// The build time and code size of 60 functions. Needs `size`, from binutils.
    Compile(compile::Options),
    #[command(hide = true)]
    RecursionOf { contender: usize },
    #[command(hide = true)]
    FillingOf { contender: usize },
    #[command(hide = true)]
    SizeOf { contender: usize, millions: u64 },
}

fn run(benchmark: Benchmark) -> Result<()> {
    let print = |figures: Vec<f64>| figures.iter().for_each(|figure| println!("{figure}"));
    match benchmark {
        Benchmark::Hits => calls::hits(),
        Benchmark::Observed => observed::report(),
        Benchmark::Misses => calls::misses(),
        Benchmark::Mixed => calls::mixed(),
        Benchmark::Recursion => recursion::report()?,
        Benchmark::Stack => stack::report()?,
        Benchmark::Filling => filling::report()?,
        Benchmark::Million => size::report(1)?,
        Benchmark::TenMillion => size::report(10)?,
        Benchmark::Expiry => extremes::expiry(),
        Benchmark::Waiters => extremes::waiters(),
        Benchmark::SmallCaches => small_caches::report()?,
        Benchmark::InProcess => in_process::report()?,
        Benchmark::Stores => stores::report()?,
        Benchmark::RedisLoad => redis_load::report()?,
        Benchmark::Follow => follow::report()?,
        Benchmark::Gather => gather::report()?,
        Benchmark::Compile(options) => compile::report(&options)?,
        Benchmark::RecursionOf { contender } => print(vec![recursion::in_child(contender)]),
        Benchmark::FillingOf { contender } => print(vec![filling::in_child(contender)]),
        Benchmark::SizeOf { contender, millions } => print(size::in_child(contender, millions)?),
    }
    Ok(())
}

fn main() -> Result<()> {
    use Benchmark::*;
    match Arguments::parse().only {
        Some(benchmark) => run(benchmark),
        None => [
            Hits,
            Observed,
            Misses,
            Mixed,
            Recursion,
            Stack,
            Filling,
            Million,
            TenMillion,
            Expiry,
            Waiters,
            SmallCaches,
            InProcess,
            Stores,
            RedisLoad,
            Follow,
            Gather,
            Compile(compile::Options::default()),
        ]
        .into_iter()
        .try_for_each(run),
    }
}
