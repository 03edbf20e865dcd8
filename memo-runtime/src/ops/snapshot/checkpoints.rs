//! Saves a snapshot again and again, on a thread of its own.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;
use std::{fmt, io};

use crate::api::cache::setting::IntoDuration;
use crate::context::events::log::Trouble;
use crate::context::shutdown_hooks::ShutdownHook;
use crate::ops::snapshot::error::{SnapshotError, SnapshotErrorKind};
use crate::ops::snapshot::file;
use crate::ops::snapshot::save_load::Snapshot;
use crate::ops::snapshot::source::{Snapshotable, Source};
use crate::rt::pending::{Pending, Work, Working};

/// The checkpoints of [`Snapshot::checkpoint`]. Dropping this ends them, after any save that is
/// under way, and without a last one.
#[must_use = "dropping it ends the checkpoints"]
pub struct Checkpoints {
    saver: Option<Arc<Saver>>,
    thread: Option<JoinHandle<()>>,
}

/// The channel to the saving thread. That thread ends when this is dropped.
struct Saver {
    /// Each message asks for a save, and is dropped when that has ended.
    requests: Sender<Working>,
    /// Whether the last save failed.
    has_failed: Arc<AtomicBool>,
}

impl ShutdownHook for Saver {
    fn start(&self, pending: &Pending) {
        let _ = self.requests.send(pending.begin(Work::Write));
    }

    fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::SeqCst)
    }
}

impl Checkpoints {
    fn start(snapshot: Snapshot, source: Source, period: Duration) -> io::Result<Self> {
        let (sender, requests) = mpsc::channel();
        let (has_failed, context) =
            (Arc::<AtomicBool>::default(), Arc::clone(&source.reporter().context));
        let saver = Arc::new(Saver { requests: sender, has_failed: Arc::clone(&has_failed) });
        let thread = std::thread::Builder::new().name("memo-checkpoints".into());
        let thread = thread
            .spawn(move || keep_saving(&snapshot, &source, period, &requests, &has_failed))?;
        context.shutdown_hooks.add(Arc::downgrade(&saver) as Weak<Saver>);
        Ok(Self { saver: Some(saver), thread: Some(thread) })
    }
}

fn keep_saving(
    snapshot: &Snapshot,
    source: &Source,
    period: Duration,
    requests: &Receiver<Working>,
    has_failed: &AtomicBool,
) {
    let failures = Trouble::default();
    loop {
        let _request = match requests.recv_timeout(period) {
            Err(RecvTimeoutError::Disconnected) => return,
            request => request,
        };
        let saved = catch_unwind(AssertUnwindSafe(|| snapshot.save_from(source)));
        has_failed.store(!matches!(saved, Ok(Ok(_))), Ordering::SeqCst);
        let reason = match saved {
            Ok(Ok(_)) => continue,
            Ok(Err(error)) => error.to_string(),
            Err(_) => "encoding an entry panicked".to_owned(),
        };
        source.reporter().warn(&failures, None, "a checkpoint failed", &reason);
    }
}

impl Drop for Checkpoints {
    fn drop(&mut self) {
        self.saver = None;
        // Wait for the thread, so that an old checkpoint cannot replace a file that is saved later.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl fmt::Debug for Checkpoints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Checkpoints").finish_non_exhaustive()
    }
}

impl Snapshot {
    /// Saves now, then after each `period` on a thread of its own, and in
    /// [`shutdown`](crate::shutdown). Load the file first. A later failure is logged.
    ///
    /// # Errors
    ///
    /// That of the first save, or a period that is zero or cannot be read.
    pub fn checkpoint(
        &self,
        cache: &impl Snapshotable,
        period: impl IntoDuration,
    ) -> Result<Checkpoints, SnapshotError> {
        let refuse = |problem: String| {
            let problem = format!("has a bad period: {problem}");
            SnapshotError::new(SnapshotErrorKind::InvalidConfig, problem).at(&self.path)
        };
        let period = period.read(memo_options::parse_duration).map_err(refuse)?;
        if period.is_zero() {
            return Err(refuse("it must be longer than zero".to_owned()));
        }
        let source = self.source(cache)?;
        file::remove_leftovers(&self.path);
        self.save_from(&source)?;
        Checkpoints::start(self.clone(), source, period)
            .map_err(|error| SnapshotError::of_io(&error).at(&self.path))
    }
}
