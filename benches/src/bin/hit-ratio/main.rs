//! Hit ratios on one thread, inserting on every miss, as a Markdown table.

mod plot;
mod workloads;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use memo_benches::{child, header, row};
use memo_runtime::cached;

/// Measures hit ratios.
#[derive(Parser)]
struct Arguments {
    /// A folder of traces (`NAME.txt` or `NAME.txt.xz`, one key on each line), and perhaps a
    /// `baselines.tsv` of points and peers' figures. Without it, generated workloads.
    traces: Option<PathBuf>,
    /// Ignore `baselines.tsv`: run the peers, at 1% and 10% of each trace's distinct keys.
    #[arg(long)]
    other_capacities: bool,
    /// Also draw the results, into this SVG file.
    #[arg(long)]
    plot: Option<PathBuf>,
    /// A capacity is set once in a process, so each point runs in a child.
    #[arg(long, hide = true, requires = "capacity")]
    replay: Option<String>,
    #[arg(long, hide = true)]
    capacity: Option<usize>,
}

static ARGUMENTS: LazyLock<Arguments> = LazyLock::new(Arguments::parse);

/// The results at one point.
struct Line {
    label: String,
    /// memo's percentage, and then the peers'.
    ratios: Vec<(String, f64)>,
}

impl Line {
    fn best_peer(&self) -> f64 {
        self.ratios[1..].iter().map(|&(_, ratio)| ratio).fold(0.0, f64::max)
    }

    fn lead(&self) -> f64 {
        self.ratios[0].1 - self.best_peer()
    }
}

#[cached(ttl = "5m", revalidate_window = "30s", negative_ttl = "15s", capacity = ARGUMENTS.capacity.unwrap_or(1), handle = rows)]
async fn with_memo(key: u64) -> std::io::Result<Option<u64>> {
    Ok(Some(key))
}

async fn replay(keys: &[u64]) -> Result<f64> {
    for keys in keys.chunks(1_000) {
        for &key in keys {
            ensure!(with_memo(key).await? == Some(key), "a call got another key's value");
        }
        ensure!(Some(rows().len()) <= ARGUMENTS.capacity, "the cache is over its capacity");
    }
    Ok(rows().stats().hit_ratio() * 100.0)
}

fn peers(keys: &[u64], capacity: usize) -> Result<Vec<(String, f64)>> {
    let ratio = |is_hit: &mut dyn FnMut(u64) -> bool| {
        100.0 * keys.iter().filter(|&&key| is_hit(key)).count() as f64 / keys.len() as f64
    };
    let mut lru =
        lru::LruCache::new(NonZeroUsize::new(capacity).context("a capacity is at least 1")?);
    let moka = moka::sync::Cache::new(capacity as u64);
    let mut quick = quick_cache::unsync::Cache::new(capacity);
    let mut with_moka = |key| {
        let is_hit = !moka.entry(key).or_insert(()).is_fresh();
        moka.run_pending_tasks();
        is_hit
    };
    let mut with_quick = |key| {
        let is_hit = quick.get(&key).is_some();
        if !is_hit {
            quick.insert(key, ());
        }
        is_hit
    };
    let ratios = [
        ratio(&mut |key| lru.put(key, ()).is_some()),
        ratio(&mut with_moka),
        ratio(&mut with_quick),
    ];
    Ok(["lru", "moka", "quick_cache"].map(String::from).into_iter().zip(ratios).collect())
}

fn measure(point: workloads::Point) -> Result<Line> {
    let (folder, capacity) = (ARGUMENTS.traces.as_deref(), point.capacity.to_string());
    let mut arguments = vec!["--replay", &point.trace, "--capacity", &capacity];
    arguments.extend(
        folder
            .map(|folder| folder.to_str().context("the folder's name is not UTF-8"))
            .transpose()?,
    );
    let mut ratios = vec![("memo".to_owned(), child(&arguments)?[0])];
    ratios.extend(match point.baselines {
        baselines if baselines.is_empty() => {
            peers(&workloads::keys(folder, &point.trace)?, point.capacity)?
        }
        baselines => baselines,
    });
    Ok(Line { label: format!("{} at {capacity}", point.trace), ratios })
}

fn main() -> Result<()> {
    let folder = ARGUMENTS.traces.as_deref();
    if let Some(trace) = &ARGUMENTS.replay {
        let runtime = tokio::runtime::Builder::new_current_thread().build()?;
        println!("{}", runtime.block_on(replay(&workloads::keys(folder, trace)?))?);
        return Ok(());
    }
    let lines = workloads::points(folder, ARGUMENTS.other_capacities)?
        .into_iter()
        .map(measure)
        .collect::<Result<Vec<_>>>()?;
    let names: Vec<_> = lines
        .first()
        .context("the folder has no traces")?
        .ratios
        .iter()
        .map(|(name, _)| name.as_str())
        .collect();
    header("% of hits", &[&names[..], &["against the best peer"]].concat());
    for line in &lines {
        row(
            &line.label,
            line.ratios
                .iter()
                .map(|(_, ratio)| format!("{ratio:.2}"))
                .chain([format!("{:+.2}", line.lead())]),
        );
    }
    let mean = |of: &dyn Fn(&Line) -> f64| lines.iter().map(of).sum::<f64>() / lines.len() as f64;
    let means = (0..names.len()).map(|at| format!("{:.2}", mean(&|line| line.ratios[at].1)));
    row("**Mean**", means.chain([format!("{:+.2}", mean(&Line::lead))]));
    ARGUMENTS.plot.as_deref().map_or(Ok(()), |path| plot::draw(path, &lines))
}
