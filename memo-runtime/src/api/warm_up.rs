//! Fills a cache ahead of its traffic, by calling its function for a list of keys.

use std::fmt;
use std::hash::Hash;
use std::sync::Mutex;

use futures_util::stream::{FuturesUnordered, StreamExt};

use crate::rt::sync::lock_std;

const DEFAULT_CONCURRENCY: usize = 8;

/// Calls a function once for each distinct key, a few at a time.
///
/// ```
/// use memo_runtime::{WarmUp, cached};
///
/// #[cached(ttl = "5m")]
/// async fn user(id: u64) -> Result<String, String> {
///     Ok(format!("user {id}"))
/// }
///
/// # #[tokio::main] async fn main() {
/// let warmed = WarmUp::new([1, 2, 2, 3])
///     .concurrency(2)
///     .fail_fast()
///     .on_progress(|progress, _key, _result| println!("{}/{}", progress.done, progress.total))
///     .run(user)
///     .await;
/// assert_eq!(warmed.results.len(), 3);
/// assert!(warmed.skipped.is_empty());
/// # }
/// ```
#[must_use]
pub struct WarmUp<'a, K, R> {
    keys: Vec<K>,
    concurrency: usize,
    stops: fn(&R) -> bool,
    on_progress: OnProgress<'a, K, R>,
}

type OnProgress<'a, K, R> = Box<dyn FnMut(Progress, &K, &R) + Send + 'a>;

/// How far a [`WarmUp`] has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Keys that have a result.
    pub done: usize,
    /// Distinct keys.
    pub total: usize,
}

/// What a [`WarmUp`] did. Both lists are in the order of the keys.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct WarmedUp<K, R> {
    /// What the function returned for each key.
    pub results: Vec<(K, R)>,
    /// The keys that [`WarmUp::fail_fast`] left uncalled.
    pub skipped: Vec<K>,
}

impl<'a, K: Clone + Hash + Eq, R> WarmUp<'a, K, R> {
    /// Takes the keys, and drops repeats.
    pub fn new(keys: impl IntoIterator<Item = K>) -> Self {
        let mut seen = foldhash::HashSet::default();
        Self {
            keys: keys.into_iter().filter(|key| seen.insert(key.clone())).collect(),
            concurrency: DEFAULT_CONCURRENCY,
            stops: |_| false,
            on_progress: Box::new(|_, _, _| {}),
        }
    }

    /// The most calls that run at once. Default: 8. Zero counts as 1.
    pub fn concurrency(mut self, calls: usize) -> Self {
        self.concurrency = calls.max(1);
        self
    }

    /// Is told of each key as its call ends.
    pub fn on_progress(mut self, listener: impl FnMut(Progress, &K, &R) + Send + 'a) -> Self {
        self.on_progress = Box::new(listener);
        self
    }

    /// Calls an async function, within this future.
    pub async fn run<F: Future<Output = R>>(self, mut call: impl FnMut(K) -> F) -> WarmedUp<K, R> {
        let (mut run, mut running) = (Run::new(self), FuturesUnordered::new());
        loop {
            while running.len() < run.plan.concurrency
                && let Some((at, key)) = run.next()
            {
                let call = call(key);
                running.push(async move { (at, call.await) });
            }
            match running.next().await {
                Some((at, result)) => run.record(at, result),
                None => return run.finish(),
            }
        }
    }

    /// Calls a sync function, on as many threads as calls run at once.
    pub fn run_blocking(self, call: impl Fn(K) -> R + Sync) -> WarmedUp<K, R>
    where
        K: Send,
        R: Send,
    {
        let threads = self.concurrency.min(self.keys.len());
        let run = Mutex::new(Run::new(self));
        #[cfg(any(test, feature = "test-util"))]
        let test_scope = crate::context::scope::current();
        let work = || {
            #[cfg(any(test, feature = "test-util"))]
            let _entered = crate::context::scope::enter(test_scope.clone());
            while let Some((at, key)) = { lock_std(&run).next() } {
                let result = call(key);
                lock_std(&run).record(at, result);
            }
        };
        std::thread::scope(|scope| {
            for _ in 1..threads {
                scope.spawn(work);
            }
            work();
        });
        run.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner).finish()
    }
}

impl<K, T, E> WarmUp<'_, K, Result<T, E>> {
    /// Starts no more calls after the first error. Those that are running finish.
    pub fn fail_fast(mut self) -> Self {
        self.stops = Result::is_err;
        self
    }
}

impl<K, R> fmt::Debug for WarmUp<'_, K, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WarmUp")
            .field("keys", &self.keys.len())
            .field("concurrency", &self.concurrency)
            .finish_non_exhaustive()
    }
}

struct Run<'a, K, R> {
    plan: WarmUp<'a, K, R>,
    /// A place for each call that was started.
    results: Vec<Option<R>>,
    done: usize,
    stopped: bool,
}

impl<'a, K: Clone, R> Run<'a, K, R> {
    fn new(plan: WarmUp<'a, K, R>) -> Self {
        Self { plan, results: Vec::new(), done: 0, stopped: false }
    }

    fn next(&mut self) -> Option<(usize, K)> {
        let at = self.results.len();
        let key = self.plan.keys.get(at).filter(|_| !self.stopped)?.clone();
        self.results.push(None);
        Some((at, key))
    }

    fn record(&mut self, at: usize, result: R) {
        self.done += 1;
        self.stopped |= (self.plan.stops)(&result);
        let progress = Progress { done: self.done, total: self.plan.keys.len() };
        (self.plan.on_progress)(progress, &self.plan.keys[at], &result);
        self.results[at] = Some(result);
    }

    fn finish(mut self) -> WarmedUp<K, R> {
        let skipped = self.plan.keys.split_off(self.results.len());
        WarmedUp {
            results: self.plan.keys.into_iter().zip(self.results.into_iter().flatten()).collect(),
            skipped,
        }
    }
}
