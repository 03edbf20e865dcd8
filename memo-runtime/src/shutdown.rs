//! Waiting for background work before the process ends.

use std::fmt;
use std::pin::pin;
use std::time::Duration;

use futures_util::future::select;

use crate::executor;
use crate::pending::Counts;
use crate::realm::Realm;

/// Waits, for at most `deadline`, until nothing runs in the background: detached loads,
/// refreshes, `once` bodies and writes to stores. It also saves each snapshot that has checkpoints.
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
/// What was still running at the deadline.
pub async fn shutdown(deadline: Duration) -> Result<(), Unfinished> {
    let realm = Realm::current();
    let finished = async {
        // Once at the start too, in case the deadline comes first.
        #[cfg(feature = "snapshot")]
        if realm.pending.counts() != Counts::default() {
            realm.checkpoints.save_all(&realm.pending);
        }
        realm.pending.idle().await;
        #[cfg(feature = "snapshot")]
        {
            realm.checkpoints.save_all(&realm.pending);
            realm.pending.idle().await;
        }
    };
    let is_late = matches!(
        select(pin!(finished), executor::sleep(deadline)).await,
        futures_util::future::Either::Right(_)
    );
    match realm.pending.counts() {
        counts @ [loads, once_runs, writes] if is_late && counts != Counts::default() => {
            Err(Unfinished { loads, once_runs, writes })
        }
        _ => Ok(()),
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

/// What was still running at the deadline of [`shutdown`].
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Unfinished {
    /// Detached loads and background refreshes.
    pub loads: usize,
    /// Bodies of `once`. If the process ends now, their keys are abandoned.
    pub once_runs: usize,
    /// Writes to a store or a snapshot, `once` records among them.
    pub writes: usize,
}

impl fmt::Display for Unfinished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { loads, once_runs, writes } = self;
        write!(
            f,
            "unfinished at the deadline: loads {loads}, `once` runs {once_runs}, writes {writes}"
        )
    }
}

impl std::error::Error for Unfinished {}
