//! The speed and memory benchmarks, as Markdown tables.

mod calls;
mod contenders;
mod extremes;
mod many_functions;
mod observed;
mod redis_load;
mod redis_server;
mod size;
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
    /// Hits with Redis behind the cache. Needs `redis-server`.
    Stores,
    /// 64 tasks on one Redis, against plain GET and SETEX. Needs `redis-server`.
    RedisLoad,
    /// The compile time of 200 functions.
    Compile,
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
        Benchmark::Million => size::report(1)?,
        Benchmark::TenMillion => size::report(10)?,
        Benchmark::Expiry => extremes::expiry(),
        Benchmark::Waiters => extremes::waiters(),
        Benchmark::SmallCaches => many_functions::footprint()?,
        Benchmark::Stores => stores::report()?,
        Benchmark::RedisLoad => redis_load::report()?,
        Benchmark::Compile => many_functions::compile_time()?,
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
            Million,
            TenMillion,
            Expiry,
            Waiters,
            SmallCaches,
            Stores,
            RedisLoad,
            Compile,
        ]
        .into_iter()
        .try_for_each(run),
    }
}
