//! Waiting for background work before the process ends.

use std::fmt;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::{Either, select};

use crate::context::Context;
use crate::rt::executor;
use crate::rt::pending::Counts;
use crate::rt::timer;

/// Waits, for at most `deadline`, until nothing runs in the background: detached loads,
/// refreshes, `once` bodies, writes to stores and replays of invalidations. It also saves each
/// snapshot that has checkpoints.
///
/// Call it once the server takes no more requests, and before the runtime is dropped. It closes
/// and cancels nothing, so every cache still works afterwards.
///
/// ```
/// # #[tokio::main] async fn main() {
/// if let Err(unfinished) = memo_runtime::shutdown(std::time::Duration::from_secs(10)).await {
///     eprintln!("{unfinished}");
/// }
/// # }
/// ```
///
/// # Errors
///
/// Some work was still running at the deadline, or a last checkpoint failed.
pub async fn shutdown(deadline: Duration) -> Result<(), Unfinished> {
    let context = Context::current();
    let hooks = || context.shutdown_hooks.alive();
    let start_hooks = || hooks().for_each(|hook| hook.start(&context.pending));
    let finished = async {
        // The hooks also run before the wait, in case the deadline passes during it.
        if context.pending.counts() != Counts::default() {
            start_hooks();
        }
        context.pending.idle().await;
        start_hooks();
        context.pending.idle().await;
    };
    let [loads, once_runs, writes, _] = match select(pin!(finished), timer::sleep(deadline)).await {
        Either::Left(_) => Counts::default(),
        Either::Right(_) => context.pending.counts(),
    };
    let writes = writes + hooks().filter(|hook| hook.has_failed()).count();
    let invalidations = hooks().map(|hook| hook.unreplayed()).sum();
    if loads + once_runs + writes + invalidations == 0 {
        Ok(())
    } else {
        Err(Unfinished { loads, once_runs, writes, invalidations })
    }
}

/// [`shutdown`] for sync code.
///
/// # Errors
///
/// As [`shutdown`].
pub fn shutdown_blocking(deadline: Duration) -> Result<(), Unfinished> {
    executor::block_on(shutdown(deadline))
}

/// The work that was still unfinished when [`shutdown`] returned.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unfinished {
    /// Detached loads and background refreshes.
    pub loads: usize,
    /// Bodies of `once`. If the process ends now, their keys are abandoned.
    pub once_runs: usize,
    /// Writes to a store, `once` records among them, and checkpoints that are under way or failed.
    /// Also detached bodies of `#[invalidates]`, and the invalidations that it has yet to repeat.
    pub writes: usize,
    /// Invalidations that have not reached their store. If the process ends now, they are lost.
    pub invalidations: usize,
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { loads, once_runs, writes, invalidations } = self;
        write!(
            f,
            "unfinished at shutdown: loads {loads}, `once` runs {once_runs}, writes {writes}"
        )?;
        if *invalidations > 0 {
            write!(f, ", invalidations {invalidations}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Unfinished {}
